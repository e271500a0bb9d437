import os

import numpy as np
import pennylane as qml
import pytest

import pennylane_hlcog as hlcog

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, qml=qml, hlcog=hlcog)
