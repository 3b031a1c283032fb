"""A grown step of SentenceTransformerTrainer is the stock Trainer's with more accumulation."""

import datasets
import pytest
import transformers
import zoo
from harness import arguments, assert_same_weights

from hf_adaptive_batch import AdaptiveBatchCallback

pytestmark = pytest.mark.long

st = pytest.importorskip("sentence_transformers")
losses = pytest.importorskip("sentence_transformers.sentence_transformer.losses")


def pairs(offset=0, scored=False):
    texts = zoo.sentences(96 + offset)[offset:]
    return datasets.Dataset.from_dict(
        {"a": texts[:48], "b": texts[48:]} | ({"score": [0.0, 0.5, 1.0] * 16} if scored else {})
    )


def run(kind, callback, resume=None, dropout=0.0, **overrides):
    transformers.set_seed(0)
    config = transformers.BertConfig(**zoo.TEXT, hidden_dropout_prob=dropout, attention_probs_dropout_prob=0)
    transformers.BertModel(config).save_pretrained("bert")
    zoo.tokenizer().save_pretrained("bert")
    model = st.SentenceTransformer("bert", device="cpu")
    ranking, cosine = losses.MultipleNegativesRankingLoss(model), losses.CosineSimilarityLoss(model)
    data, loss = {
        "in-batch": (pairs(), ranking),
        "no duplicates": (pairs(), ranking),
        "pairwise": (pairs(scored=True), cosine),
        "dictionary": ({"x": pairs(), "y": pairs(7, scored=True)}, {"x": ranking, "y": cosine}),
    }[kind]
    settings = {"batch_sampler": "no_duplicates"} if kind == "no duplicates" else {}
    args = arguments(st.SentenceTransformerTrainingArguments, lr_scheduler_type="constant", **settings | overrides)
    trainer = st.SentenceTransformerTrainer(model, args, data, loss=loss, callbacks=[callback] if callback else [])
    trainer.train(resume_from_checkpoint=resume)
    return model


@pytest.mark.parametrize("kind", ["in-batch", "no duplicates", "pairwise", "dictionary"])
def test_it_accumulates_stays_stock_until_it_grows_and_resumes(kind, warnings):
    grown = run(kind, AdaptiveBatchCallback(schedule={0: 12}, lr_scaling="none"))
    assert_same_weights(grown, run(kind, None, gradient_accumulation_steps=3), 1e-5)
    monitored = AdaptiveBatchCallback(eta=1e3, test_every=2, max_batch_size=100)
    assert_same_weights(run(kind, monitored, dropout=0.1, max_steps=6), run(kind, None, dropout=0.1, max_steps=6))
    assert len(monitored.history) == 3

    settings = {"dropout": 0.1, "save_strategy": "steps", "save_steps": 4}
    whole = run(kind, callback := AdaptiveBatchCallback(max_batch_size=8), **settings)
    assert callback.batch_size == 8
    assert_same_weights(run(kind, AdaptiveBatchCallback(max_batch_size=8), "out/checkpoint-4", **settings), whole)
    expected = ("`max_steps`", "few steps", "noise cap off", "`test_every`")
    assert not [line for line in warnings if not any(known in line for known in expected)]
