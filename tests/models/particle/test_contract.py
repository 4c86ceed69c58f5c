from tests.models.contract import ModelContract

SMALL = {"name": "particle", "particles": 256, "paths": 512, "training_particles": 32}
QUICK = {"name": "lbfgs", "steps": 2, "iterations": 8}


class TestContract(ModelContract):
    model = SMALL | {"groups": 2}
    optimizer = QUICK


class TestKernelSmoothingOnThePapersLaw(ModelContract):
    model = SMALL | {"sampler": "ks", "law": "double_exponential", "particles": 2048}
    optimizer = QUICK
