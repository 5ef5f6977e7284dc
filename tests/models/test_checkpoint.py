import json


def test_a_models_file_cannot_name_other_code(model, series, tmp_path, refused):
    description = json.loads((model / "model.json").read_text())
    description["networks"][0]["encoder"] = "..palm"
    (tmp_path / "model.json").write_text(json.dumps(description))
    (tmp_path / "weights.safetensors").write_bytes((model / "weights.safetensors").read_bytes())
    message = refused("predict", f"data.path={series}", f"checkpoint={tmp_path}")
    assert "..palm is not known" in message
