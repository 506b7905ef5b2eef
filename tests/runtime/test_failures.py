import pytest
import torch

from hetpipe.failures import outcome_of


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"), "OutOfMemory"),
        (torch.AcceleratorError("CUDA error: out of memory"), "OutOfMemory"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), "OutOfMemory"),
        (RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"), "OutOfMemory"),
        (RuntimeError("HIP error: out of memory"), "OutOfMemory"),
        (torch.AcceleratorError("CUDA error: uncorrectable ECC error encountered"), "UnusableDevice"),
        (torch.AcceleratorError("CUDA error: device-side assert triggered"), "UserCode"),
        (ValueError("the column ECC is missing"), "UserCode"),
    ],
)
def test_a_cards_own_trouble_is_not_blamed_on_the_users_code(error, reason):
    assert outcome_of("stage-0-0", error, "UserCode").reason == reason
