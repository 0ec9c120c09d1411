"""The interface of `torchaudio.models.decoder`."""
