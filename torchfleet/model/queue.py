"""Requests that wait, and are served in order of arrival."""

import torch
from torch import Tensor


def serve_oldest(queue: Tensor, served: Tensor, closing: bool | Tensor) -> tuple[Tensor, Tensor]:
    """Who still waits and who is lost once `served[..., origin, destination]` have left.

    `queue[..., age, origin, destination]` has the new requests at age 0. The oldest run out of
    patience now, and all do when the day is `closing`. A compiled graph is told so by a tensor.
    """
    as_old_or_older = queue.flip(-3).cumsum(-3, dtype=queue.dtype).flip(-3)
    left = (as_old_or_older - served.unsqueeze(-3)).clamp(min=0).minimum(queue)
    waiting = left[..., :-1, :, :]
    if isinstance(closing, Tensor):
        lost = left.sum(-3, dtype=queue.dtype).where(closing, left[..., -1, :, :])
        return waiting * ~closing, lost
    if closing:
        return torch.zeros_like(waiting), left.sum(-3, dtype=queue.dtype)
    return waiting, left[..., -1, :, :]
