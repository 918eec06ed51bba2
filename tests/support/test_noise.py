from dualfolio.support.noise import Noise, Stream


def test_noise_is_always_aligned():
    batches = [Noise(0, Stream.TRAINING).increments(n, 7, 3, 0.1, antithetic=False) for n in range(1, 30)]
    assert not any(batch.data_ptr() % 64 for batch in batches)
