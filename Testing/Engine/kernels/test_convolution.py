import pytest
import torch
from torch import nn

from bayesreg.kernels.convolution import Convolution


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize(("shape", "bias"), [((1, 3, 5, 6, 7), True), ((2, 3, 4, 1, 2), False)])
def test_values_and_gradients_are_those_of_torch_in_double_precision(size, stride, shape, bias):
    torch.manual_seed(0)
    ours, theirs = Convolution(3, 4, size, stride, bias=bias), nn.Conv3d(3, 4, size, stride, size // 2, bias=bias)
    theirs.double().load_state_dict(ours.state_dict())
    image, found = torch.randn(shape), []
    for layer in (ours, theirs):
        given = image.to(layer.weight.dtype).clone().requires_grad_()
        output = layer(given)
        found.append([output, *torch.autograd.grad(output.sin().sum(), [given, *layer.parameters()])])
    for value, expected in zip(*found, strict=True):
        torch.testing.assert_close(value, expected.float(), atol=1e-4, rtol=1e-4)


def test_mixed_precision_is_followed():
    with torch.autocast("cpu", torch.bfloat16):
        assert Convolution(2, 2, 3)(torch.rand(1, 2, 3, 3, 3)).dtype == torch.bfloat16
