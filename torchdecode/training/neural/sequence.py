"""Lattice-free MMI, after Povey and others (2016), with a bigram of the tied states as the denominator.

Cross entropy asks each frame alone for its state. This asks only that the right sequence beats the others that are
possible, and lets each boundary move by a frame.
"""

import warnings

import torch
from torch import Tensor

_ACOUSTIC_SCALE = 0.3  # About what a search gives the scores, against its LM.
_TOLERANCE = 1  # Frames.
_LEAK = 1e-3  # The chance of a jump to any state, which lets a chunk begin anywhere and hold two recordings.
_LEAST_SCORE = -25  # Below a frame's best. It keeps the right states from vanishing in float32.


class StateBigram:
    """Staying in a state is free, as in the search."""

    def __init__(self, aligned: Tensor, states: int, device: torch.device) -> None:
        """aligned: (frame,) the states of all the training speech."""
        steps = torch.stack([aligned[:-1], aligned[1:]])
        steps = steps[:, steps[0] != steps[1]]
        shares = 1 / torch.bincount(steps[0], minlength=states)[steps[0]]
        links = torch.cat([steps, torch.arange(states).expand(2, -1)], dim=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch calls its sparse tensors a beta.
            weights = torch.sparse_coo_tensor(links, torch.cat([shares, torch.ones(states)]), (states, states))
            self._onward, self._back = (one.coalesce().to_sparse_csr().to(device) for one in (weights.t(), weights))
        counts = torch.bincount(aligned, minlength=states).clamp(min=1)  # Padding can be in a state that was not heard.
        self._priors = (counts / counts.sum())[:, None].to(device)

    @torch.no_grad()
    def errors(self, scores: Tensor, aligned: Tensor) -> Tensor:
        """Return each state's posterior among all paths, less that among the right ones: the loss's gradient.

        scores: (chunk, frame, state) log likelihoods. aligned: (chunk, frame).
        """
        chunks, frames = aligned.shape
        scaled = _ACOUSTIC_SCALE * (scores - scores.amax(dim=2, keepdim=True))
        likelihoods = scaled.clamp(min=_LEAST_SCORE).exp()
        nearby = torch.arange(frames)[:, None] + torch.arange(-_TOLERANCE, _TOLERANCE + 1)
        is_right = torch.zeros_like(scores).scatter_(2, aligned[:, nearby.clamp(0, frames - 1)], 1)
        posteriors = self.posteriors(torch.cat([likelihoods, likelihoods * is_right]).permute(1, 2, 0).contiguous())
        return (posteriors[..., :chunks] - posteriors[..., chunks:]).permute(2, 0, 1)

    def posteriors(self, likelihoods: Tensor) -> Tensor:
        """Run forward-backward on (frame, state, chunk), and return the same shape."""
        products = torch.empty_like(likelihoods)
        arriving = self._priors
        for frame, own in enumerate(likelihoods):
            alphas = torch.mul(arriving, own, out=products[frame])
            alphas /= alphas.sum(dim=0)
            arriving = torch.addmm(self._priors, self._onward, alphas, beta=_LEAK)

        betas = torch.ones_like(likelihoods[0])
        for frame in reversed(range(len(likelihoods))):
            products[frame] *= betas
            ahead = betas * likelihoods[frame]
            ahead /= ahead.sum(dim=0)
            betas = torch.addmm(self._priors.T @ ahead, self._back, ahead, beta=_LEAK)
        return products / products.sum(dim=1, keepdim=True)
