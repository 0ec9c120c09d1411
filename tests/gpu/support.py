import pytest
import torch

NEEDS_CUDA = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")]
NO_FALLBACK = pytest.mark.filterwarnings("error:.*without the GPU kernels", "error:.*FP fusion")
CPU = torch.device("cpu")
CUDA = torch.device("cuda", 0)
