import joblib
import pytest
import torch

from torchfleet.support.compute.threads import choosing_threads, kernel_threads


@pytest.fixture
def six_threads(monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    torch.set_num_threads(6)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("cores", "for_tensors", "for_kernels"), [(1, 1, 1), (4, 2, 4), (64, 6, 6)]
)
def test_threads_follow_the_cores_and_are_given_back(
    six_threads, monkeypatch, cores, for_tensors, for_kernels
):
    monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
    with choosing_threads(), choosing_threads():
        assert (torch.get_num_threads(), kernel_threads()) == (for_tensors, for_kernels)
    assert (torch.get_num_threads(), kernel_threads()) == (6, 6)


def test_an_explicit_setting_is_left_alone(six_threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    with choosing_threads():
        assert (torch.get_num_threads(), kernel_threads()) == (6, 6)
