"""axolotl's Trainer with its own sampler and collator for packing, set up as its builder does."""

import datasets
import transformers
from axolotl.core.trainers.base import AxolotlTrainer
from axolotl.core.training_args import AxolotlTrainingArguments
from axolotl.monkeypatch.data.batch_dataset_fetcher import apply_multipack_dataloader_patch
from axolotl.utils.collators import V2BatchSamplerDataCollatorForSeq2Seq

apply_multipack_dataloader_patch()
seen = []


class Watched(AxolotlTrainer):
    def training_step(self, model, inputs, *args, **kwargs):
        seen.extend(inputs["labels"][inputs["labels"] >= 100].tolist())
        return super().training_step(model, inputs, *args, **kwargs)


texts = [[4, 100 + index] + [4 + index % 50] * (index % 6) for index in range(640)]
rows = [
    {"input_ids": text, "labels": text, "attention_mask": [1] * len(text), "position_ids": list(range(len(text)))}
    | {"length": len(text)}
    for text in texts
]
packing = {"sample_packing": True, "max_seq_length": 16, "sample_packing_efficiency": 1.0, "dataset_num_proc": 1}
settings = {"per_device_train_batch_size": 1, "num_train_epochs": 1, "use_cpu": True, "report_to": "none"}
trainer = Watched(
    model=transformers.AutoModelForCausalLM.from_pretrained("model"),
    args=AxolotlTrainingArguments(output_dir="out", save_strategy="no", **packing, **settings),
    train_dataset=datasets.Dataset.from_list(rows),
    data_collator=V2BatchSamplerDataCollatorForSeq2Seq(transformers.AutoTokenizer.from_pretrained("model")),
)
trainer.train()
print("steps:", trainer.state.global_step, "texts:", *sorted(seen))
