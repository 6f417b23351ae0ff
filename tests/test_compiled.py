import numpy as np

from atlas_spark.compiled import compiled, pop_lowest_bit


def test_a_function_runs_though_it_has_no_place_for_a_cache():
    names = {}
    exec("def double(x):\n    return 2 * x", names)
    assert compiled(names["double"])(21) == 42


def test_every_bit_of_a_word_is_found_in_turn():
    @compiled
    def places(word):
        found = []
        while word:
            place, word = pop_lowest_bit(word)
            found.append(place)
        return found

    assert places(np.uint64(1 | 1 << 7 | 1 << 63)) == [0, 7, 63]
