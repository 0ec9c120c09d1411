"""Speech, or any model's acoustic scores, to words."""

import lazy_loader

__version__ = "0.1.0"

# So that `torchdecode --help` does not wait for torch.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [*(name for name in _names if name != "compat"), "__version__"]
