"""The shape of the package, and of what its front ends say."""

import graphlib
import json
import pickle

import grimp
import pandas as pd
import pytest

import rulnet
from rulnet.models.registry import built_in_names
from tests.models.contract import training_table
from tests.storage.stored_cells import FOLDER, histories
from tests.storage.test_released_checkpoints import opened


def test_no_modules_import_one_another_in_a_circle():
    """But for what `plot`, `report` and `Cells.to_fleet` import where they are called."""
    graph = grimp.build_graph("rulnet", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "rulnet.forecasting.forecast" in imports["rulnet.forecasting.pipeline"]
    for module in (module for module in imports if not module.startswith("rulnet.report")):
        imports[module] = {other for other in imports[module] if not other.startswith("rulnet.report")}
    imports["rulnet.data.cells"].remove("rulnet.data.tensors")
    graphlib.TopologicalSorter(imports).prepare()  # raises an error that lists the circle


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
@pytest.mark.parametrize("name", built_in_names())
def test_every_models_forecast_can_be_pickled(name, tmp_path):
    young = histories("young")
    forecast = opened(min(FOLDER.glob(f"{name}-[0-9].ckpt.gz")), tmp_path).predict(
        young[young.cell == young.cell.min()]
    )
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(forecast)).to_frame(), forecast.to_frame())


def test_the_training_record_is_plain_and_survives_a_checkpoint(tmp_path):
    model = rulnet.fit(training_table(), "polynomial", threshold=1.6, validation_folds=0)
    model.save(tmp_path / "model.ckpt")
    assert rulnet.load(tmp_path / "model.ckpt").training == json.loads(json.dumps(model.training)) == model.training


def test_each_front_end_names_an_option_its_own_way(command):
    training_table().to_csv("cells.csv", index=False)
    with pytest.raises(rulnet.RulnetError) as python:
        rulnet.fit("cells.csv", "polynomial", threshold="80%")
    flags = command("predict", "cells.csv", "--threshold", "80%", fails=True)
    config = command("train", "data=files", "data.path=cells.csv", "data.threshold=80%", fails=True)
    assert "(rated_ah= or" in str(python.value)
    assert "(--rated-ah or" in flags
    assert "(data.rated_ah= or" in config
