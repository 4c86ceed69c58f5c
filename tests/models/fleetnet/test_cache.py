"""What a fleetnet keeps between forecasts may be shared by threads."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

from rulnet.models.fleetnet.cache import Cache


def test_threads_make_a_value_once_and_get_their_own_while_others_are_evicted():
    cache, made = Cache(), []

    def get(key):
        def make():
            made.append(key)
            time.sleep(0.001)  # lets another thread in
            return key

        return cache.get(key, make)

    keys = [*["shared"] * 8, *range(60)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(get, keys[:8])) == keys[:8]
        assert made == ["shared"]
        assert list(pool.map(get, keys)) == keys
    assert pickle.loads(pickle.dumps(cache)).get(59, lambda: "anew") == "anew"
