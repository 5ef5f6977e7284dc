from tests.methods.accuracy.runs import run_assess, write_error_matrix


def test_names_stay_text_in_the_page_and_the_table(tmp_path):
    inputs = write_error_matrix(tmp_path, ["<b>x</b>", "=1+1"], [[40, 5], [4, 30]], [60, 40])
    output = run_assess(tmp_path, *inputs)
    assert "<b>x" not in output.page and "&lt;b&gt;x" in output.page and "<line" in output.page
    assert ("f1", "'=1+1") in output.table.index
