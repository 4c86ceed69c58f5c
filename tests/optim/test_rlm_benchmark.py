"""The benchmark's unavoidable products are those that the optimizer makes."""

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from benchmarks.rlm import products_with_r
from rulnet.optim import RecursiveLM
from rulnet.optim.recursion import Linearization

MEMBERS, SIZE, SAMPLES = 3, 20, 40


class ProductsWithR(TorchFunctionMode):
    """Records each product that has a q-by-q operand: its name, its operands' layouts and its factors."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if "bmm" in function.__name__ and any(operand.shape[1:] == (SIZE, SIZE) for operand in args):
            layouts = [(operand.shape, operand.dtype, operand.is_contiguous()) for operand in args]
            self.calls.append((function.__name__, layouts, {key: round(value, 9) for key, value in kwargs.items()}))
        return function(*args, **kwargs)


def test_the_benchmark_times_the_optimizers_own_products():
    generator = torch.Generator().manual_seed(0)
    weights = nn.Parameter(torch.randn(MEMBERS, SIZE, generator=generator))
    gradients = torch.randn(SAMPLES, MEMBERS, 1, SIZE, generator=generator)
    samples = [Linearization(torch.ones(MEMBERS, 1), gradient) for gradient in gradients]
    optimizer = RecursiveLM([weights], ensemble=True)
    products = products_with_r(weights.detach(), SAMPLES, generator)
    with ProductsWithR() as made:
        optimizer.step(lambda: samples)
    with ProductsWithR() as timed:
        products()
    assert {name for name, *_ in made.calls} == {"bmm", "baddbmm_"}
    assert timed.calls == made.calls
