"""Feature extraction: MFCCs, cepstral mean normalisation (CMN) and noise removal."""
