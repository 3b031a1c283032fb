"""The cut, the budget and the layouts, with no Trainer."""

from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import BatchEncoding, DataCollatorWithFlattening

from hf_adaptive_batch.cutting.budget import MemoryBudget
from hf_adaptive_batch.cutting.cut import TOKENS, UNLIMITED, PassCost, Pieces, cut_by_length, cut_flat, fit
from hf_adaptive_batch.cutting.layouts import layout_of
from hf_adaptive_batch.cutting.padding import Padding
from hf_adaptive_batch.cutting.rules import Batching
from hf_adaptive_batch.cutting.stack import Joining, stacks_of
from hf_adaptive_batch.sizing.options import Options
from hf_adaptive_batch.sizing.state import RunState

LENGTHS = st.lists(st.integers(1, 60), min_size=1, max_size=9)


def texts(lengths, is_flat=False):
    lengths = np.array(lengths)
    ones, zeros = np.ones_like(lengths), np.zeros_like(lengths)
    return (
        Pieces(ones, lengths[:, None][:, :0], lengths, zeros)
        if is_flat
        else Pieces(ones, lengths[:, None], zeros, zeros)
    )


def token_limit(pieces, tokens):
    limits = np.full_like(pieces.own_sizes()[:1], UNLIMITED)
    limits[0, TOKENS] = tokens
    return limits


@given(lengths=LENGTHS, budget=st.integers(10, 200), overhead=st.sampled_from([1, 16, 256]))
def test_no_cut_of_the_sorted_texts_is_cheaper(lengths, budget, overhead):
    def cost(passes):
        fits = all(len(own) == 1 or len(own) * max(own) <= budget for own in passes)
        return sum(overhead + len(own) * max(own) for own in passes) if fits else np.inf

    ordered, count = sorted(lengths), len(lengths)
    all_bounds = (bounds for cuts in range(count) for bounds in combinations(range(1, count), cuts))
    least = min(cost([ordered[a:b] for a, b in pairwise((0, *bounds, count))]) for bounds in all_bounds)
    groups = cut_by_length(texts(lengths), token_limit(texts(lengths), budget), PassCost(overhead), count)
    assert sorted(piece for group in groups for piece in group) == list(range(count))
    assert cost([[lengths[piece] for piece in group] for group in groups]) == least


def test_an_overhead_that_is_too_low_gives_no_more_passes_than_the_users():
    pieces = texts([100, 50, 20, 5])
    assert len(cut_by_length(pieces, token_limit(pieces, 400), PassCost(1), most_passes=4)) == 4
    assert len(cut_by_length(pieces, token_limit(pieces, 400), PassCost(1), most_passes=1)) == 1


def test_thousands_of_texts_fill_their_passes():
    lengths = np.random.default_rng(0).integers(20, 300, 4000)
    groups = cut_by_length(texts(lengths), token_limit(texts(lengths), 16_000), PassCost(2000), 4000)
    assert max(len(group) * lengths[group].max() for group in groups) <= 16_000
    assert len(groups) <= 1.15 * lengths.sum() / 16_000


@given(lengths=LENGTHS, budget=st.integers(10, 200))
def test_padding_free_passes_keep_to_the_budget_and_a_longer_text_goes_alone(lengths, budget):
    pieces = texts(lengths, is_flat=True)
    groups = cut_flat(pieces, token_limit(pieces, budget), PassCost(16))
    assert sorted(piece for group in groups for piece in group) == list(range(len(lengths)))
    assert all(len(group) == 1 or sum(lengths[piece] for piece in group) <= budget for group in groups)
    assert len(groups) == 1 or sum(lengths) > budget


def test_the_budget_knows_what_has_fitted_and_an_outlier_leaves_it_to_the_rest():
    memory = MemoryBudget(RunState(2, 2, 1), Options(), Batching("trainer", 2, 1, 1))

    def size(*lengths):
        return texts(lengths).sizes([list(range(len(lengths)))])

    def fits(*lengths):
        return fit(size(*lengths), memory.limits("texts", size(10, 10)))[0]

    memory.learn("texts", size(100, 3))
    assert fits(50, 50, 50, 50) and not fits(51, 50, 50, 50) and not fits(101)
    memory.raise_by_measurement("texts", size(100, 3)[0], 8)
    assert fits(*[100] * 16) and not fits(*[100] * 17)
    assert memory.shrink("texts", size(*[100] * 16)[0])
    assert fits(*[100] * 8) and not fits(*[100] * 9)
    memory.learn("texts", size(1000, 3))
    assert memory.shrink("texts", size(1000, 3)[0])
    assert fits(*[100] * 8) and not fits(1000, 3)
    assert not memory.shrink("texts", size(1000)[0])


def joined(batches, samples):
    layouts, padding = dict(enumerate(layout_of(batch, samples) for batch in batches)), Padding(token_id=7)
    for layout in layouts.values():
        padding.learn(layout.padding_facts(padding))
    (stack,) = stacks_of(layouts, Joining(padding, PassCost(1)), {})
    stack = stack.for_limits(stack.own_sizes)

    def join(*pieces):
        return stack.first.join([stack.rows[piece][1] for piece in pieces], stack.widths(list(pieces)), padding)

    return join


def test_rows_take_the_collators_own_padding_its_side_and_its_multiple():
    def batch(rows):
        ids = torch.tensor(rows)
        return BatchEncoding({"input_ids": ids, "attention_mask": ids.ne(9).long(), "names": ["a", "b"], "flag": True})

    join = joined([batch([[9, 9, 9, 1], [9, 2, 3, 4]]), batch([[9, 5, 5, 5, 5, 5], [9, 9, 9, 9, 9, 6]])], 2)
    assert join(0, 3)["input_ids"].tolist() == [[9, 1], [9, 6]]
    assert join(1, 2)["input_ids"].tolist() == [[9, 9, 9, 2, 3, 4], [9, 5, 5, 5, 5, 5]]
    assert (type(join(1, 2)), join(1, 2)["names"], join(1, 2)["flag"]) == (BatchEncoding, ["b", "a"], True)


def test_a_label_under_the_padding_is_never_dropped():
    mask, labels = torch.tensor([[1, 0, 0], [1, 1, 1]]), torch.tensor([[4, 5, -100], [1, 2, 3]])
    other = {"attention_mask": torch.ones(2, 2, dtype=torch.long), "labels": torch.ones(2, 2, dtype=torch.long)}
    assert joined([{"attention_mask": mask, "labels": labels}, other], 2)(0)["labels"].tolist() == [[4, 5]]


def test_a_joined_padding_free_row_is_what_the_collator_would_have_made():
    collate = DataCollatorWithFlattening(return_flash_attn_kwargs=True, return_seq_idx=True)
    rows = [{"input_ids": list(range(length, 2 * length))} for length in (3, 5, 2, 7)]
    found = joined([collate(rows[:2]), collate(rows[2:])], 2)(3, 0, 2)
    torch.testing.assert_close(dict(found), dict(collate([rows[3], rows[0], rows[2]])))


@pytest.mark.parametrize(
    "batch",
    [
        [torch.zeros(2, 3)],
        {"x": torch.zeros(7, 3), "edges": torch.zeros(2, 11), "labels": torch.zeros(2)},
        {"x": torch.zeros(2, 3), "boxes": [torch.zeros(4), torch.zeros(8)]},
        {"x": torch.zeros(2, 3).to_sparse()},
        {"x": torch.zeros(2, 3), "views": {"x": torch.zeros(2, 3)}},
        {"input_ids": torch.ones(2, 3), "attention_mask": torch.ones(2, 3), "position_ids": torch.ones(1, 3)},
        {"input_ids": torch.ones(2, 3), "position_ids": torch.ones(2, 3), "cu_seq_lens_q": torch.tensor([0, 3, 6])},
    ],
    ids=["list", "graph", "ragged", "sparse", "nested", "common row", "packed rows"],
)
def test_a_batch_that_no_layout_knows_has_none(batch):
    assert layout_of(batch, 2) is None
