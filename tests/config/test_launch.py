import pytest

from palmap.config.composer import compose, to_settings
from palmap.config.launch import launch
from palmap.config.schema import COMMANDS, Config
from palmap.core.settings import conf_folder
from palmap.models.encoders import encoder_specs


def composed(*arguments):
    configs = []
    launch(COMMANDS["train"], [*arguments], configs.append)
    return configs[0]


@pytest.mark.parametrize("path", sorted(conf_folder().glob("*/*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_config_fits_the_schema(path):
    assert encoder_specs(to_settings(compose([f"{path.parent.name}={path.stem}"])).model)


def test_the_default_experiment_is_the_dataclass_defaults():
    assert composed("out=A") == Config(out="A")


@pytest.mark.parametrize("path", ["é (1)/a,b=c [x].csv", "007", "1e3", "it's", "a\\b"])
def test_paths_arrive_as_typed(path):
    assert composed(f"data.path={path}").data.path == path


def test_accented_names_need_no_quotes():
    legend = composed("legend.classes.forest=[FORMAÇÃO FLORESTAL,Mata]", "legend.rest=não").legend
    assert (legend.classes, legend.rest) == ({"forest": ["FORMAÇÃO FLORESTAL", "Mata"]}, "não")


def test_a_list_needs_no_brackets():
    config = composed("data.bands=ndvi,evi", "model.hidden=8", "legend.classes.forest=Mata")
    assert (config.data.bands, config.model.hidden) == (["ndvi", "evi"], [8])
    assert config.legend.classes == {"forest": ["Mata"]}


def test_codes_can_be_replaced_in_a_shipped_legend():
    assert composed("legend=rspo", "legend.codes={1:Mining}").legend.codes[1] == "Mining"


def test_a_class_may_be_called_like_a_key_that_holds_a_path():
    assert composed("legend.classes.area=[Mata,Campo]").legend.classes == {
        "area": ["Mata", "Campo"]
    }


def test_a_region_takes_one_path_or_several():
    configs = []
    for value in ("007", "a.csv,b (1).csv"):
        launch(COMMANDS["adapt"], [f"target.path={value}"], configs.append)
    assert [config.target.path for config in configs] == ["007", ["a.csv", "b (1).csv"]]


def test_the_users_own_configs_and_interpolations_reach_a_single_run(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nseed: 7\n")
    config = composed("--config-dir", str(tmp_path), "experiment=mine", "labels.seed=${seed}")
    assert (config.seed, config.labels.seed) == (7, 7)
