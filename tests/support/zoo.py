"""Small real architectures, built from configs, each with padded samples of its kind."""

from dataclasses import dataclass

import peft
import timm
import torch
import torch.nn.functional as F
import transformers as hf
from tokenizers import Tokenizer, models, pre_tokenizers
from torch import nn
from torch.nn.utils.rnn import pad_sequence

VOCABULARY = 50
TEXT = {
    "vocab_size": VOCABULARY,
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 24,
    "max_position_embeddings": 40,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
DECODER = TEXT | {"num_key_value_heads": 1, "head_dim": 8}
SEQ2SEQ = {"vocab_size": VOCABULARY, "d_model": 16, "pad_token_id": 0, "decoder_start_token_id": 1}
BART = SEQ2SEQ | {
    f"{side}_{name}": value
    for side in ("encoder", "decoder")
    for name, value in {"layers": 1, "attention_heads": 2, "ffn_dim": 24}.items()
}
VISION = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 24}
VISION |= {"image_size": 16, "patch_size": 4, "num_labels": 3}
AUDIO = {"conv_dim": (8, 8), "conv_stride": (4, 2), "conv_kernel": (8, 3), "num_conv_pos_embeddings": 4}
AUDIO |= TEXT | {"num_conv_pos_embedding_groups": 2, "mask_time_prob": 0.0, "num_labels": 3}


def tokens(length):
    return torch.randint(3, VOCABULARY, [length])


def sample_of(kind, index):
    ids, label = tokens(5 + (index * 3) % 7), torch.tensor(index % 3)
    text = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return {
        "sequence": lambda: text | {"labels": label},
        "tokens": lambda: text | {"labels": ids.masked_fill(torch.arange(len(ids)) == 2, -100)},
        "causal": lambda: text | {"labels": ids},
        "seq2seq": lambda: text | {"labels": tokens(3 + index % 4)},
        "image": lambda: {"pixel_values": torch.randn(3, 16, 16), "labels": label},
        "large image": lambda: {"pixel_values": torch.randn(3, 64, 64), "labels": label},
        "audio": lambda: {"input_values": torch.randn(100), "labels": label},
        "speech": lambda: {"input_features": torch.randn(8, 20), "labels": tokens(3 + index % 4)},
    }[kind]()


def samples_of(kind, count):
    torch.manual_seed(1)
    return [sample_of(kind, index) for index in range(count)]


def collate(samples):
    def stack(key):
        values = [sample[key] for sample in samples]
        if values[0].dim() == 1:
            return pad_sequence(values, batch_first=True, padding_value=-100 if key == "labels" else 0)
        return torch.stack(values)

    return {key: stack(key) for key in samples[0]}


class ImageClassifier(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, pixel_values, labels):
        return {"loss": F.cross_entropy(self.network(pixel_values), labels)}


@dataclass
class Architecture:
    kind: str
    factory: object
    estimator: str = "layerwise"

    def build(self, dropout=False):
        torch.manual_seed(0)
        model = self.factory()
        with torch.no_grad():  # zero-initialised scales and adapters would hide whole branches
            for parameter in model.parameters():
                parameter.add_(0.05 * torch.randn_like(parameter))
        for module in [] if dropout else model.modules():
            for name, value in vars(module).items():
                if type(value) is float and ("drop" in name or (name == "p" and "Dropout" in type(module).__name__)):
                    setattr(module, name, 0.0)
        if hasattr(getattr(model, "config", None), "layerdrop"):
            model.config.layerdrop = 0.0
        return model


def from_config(kind, model_class, estimator="layerwise", **config):
    def factory():
        cls = getattr(hf, model_class)
        return cls(cls.config_class(**config))

    return Architecture(kind, factory, estimator)


def from_timm(name, kind="image", **config):
    return Architecture(kind, lambda: ImageClassifier(timm.create_model(name, num_classes=3, **config)))


def with_lora(base, **config):
    lora = peft.LoraConfig(task_type="CAUSAL_LM", r=2, target_modules=["q_proj", "v_proj"], **config)
    return Architecture("causal", lambda: peft.get_peft_model(base.factory(), lora))


LLAMA = from_config("causal", "LlamaForCausalLM", **DECODER, tie_word_embeddings=True)
ZOO = {
    "BERT": from_config("sequence", "BertForSequenceClassification", **TEXT, num_labels=3),
    "RoBERTa": from_config("tokens", "RobertaForMaskedLM", **TEXT),
    "ALBERT": from_config("tokens", "AlbertForMaskedLM", **TEXT, embedding_size=8),
    "DistilBERT": from_config("sequence", "DistilBertForSequenceClassification", **TEXT, hidden_dim=24, num_labels=3),
    "DeBERTa-v2": from_config("tokens", "DebertaV2ForTokenClassification", **TEXT, num_labels=VOCABULARY),
    "ModernBERT": from_config("tokens", "ModernBertForMaskedLM", **TEXT, cls_token_id=1, sep_token_id=2),
    "XLNet": from_config(
        "sequence",
        "XLNetForSequenceClassification",
        "func",
        vocab_size=50,
        d_model=16,
        n_layer=1,
        n_head=2,
        num_labels=3,
    ),
    "GPT-2": from_config("causal", "GPT2LMHeadModel", **TEXT),
    "Llama": LLAMA,
    "Llama with LoRA": with_lora(LLAMA),
    "Qwen3": from_config("causal", "Qwen3ForCausalLM", **DECODER),
    "Gemma 2": from_config("causal", "Gemma2ForCausalLM", **DECODER),
    "OPT": from_config("causal", "OPTForCausalLM", **TEXT, ffn_dim=24, word_embed_proj_dim=8),
    "GPT-NeoX": from_config("causal", "GPTNeoXForCausalLM", **TEXT),
    "Mamba": from_config(
        "causal", "MambaForCausalLM", vocab_size=50, hidden_size=16, num_hidden_layers=1, state_size=4
    ),
    "Mixtral": from_config("causal", "MixtralForCausalLM", "func", **DECODER, num_local_experts=4),
    "T5": from_config("seq2seq", "T5ForConditionalGeneration", **SEQ2SEQ, d_kv=8, d_ff=24, num_layers=2, num_heads=2),
    "BART": from_config("seq2seq", "BartForConditionalGeneration", **BART, max_position_embeddings=40),
    "ViT": from_config("image", "ViTForImageClassification", **VISION),
    "DINOv2": from_config("image", "Dinov2ForImageClassification", **VISION),
    "BEiT": from_config("image", "BeitForImageClassification", **VISION, use_relative_position_bias=True),
    "Swin": from_config(
        "image",
        "SwinForImageClassification",
        **{"image_size": 16, "patch_size": 2, "embed_dim": 8, "depths": [2, 1], "num_heads": [2, 2]},
        window_size=4,
        num_labels=3,
    ),
    "ConvNeXt": from_config(
        "image", "ConvNextForImageClassification", num_stages=2, hidden_sizes=[8, 16], depths=[1, 1], num_labels=3
    ),
    "wav2vec 2.0": from_config("audio", "Wav2Vec2ForSequenceClassification", **AUDIO),
    "Whisper": from_config(
        "speech",
        "WhisperForConditionalGeneration",
        **BART | {"num_mel_bins": 8, "max_source_positions": 10, "bos_token_id": 1, "eos_token_id": 2},
    ),
    "timm ViT": from_timm("vit_tiny_patch16_224", img_size=16, patch_size=4, embed_dim=12, depth=2, init_values=0.5),
    "timm ConvNeXt V2": from_timm("convnextv2_atto", "large image", depths=(1, 1, 1, 1), dims=(8, 8, 16, 16)),
    "timm NFNet": from_timm("test_nfnet", "large image"),
}
BATCH_NORM_ZOO = {
    "timm ResNet": from_timm("resnet10t", "large image", channels=(8, 8, 16, 16), stem_width=8),
    "timm EfficientNet": from_timm("test_efficientnet", "large image"),
}


def tokenizer():
    words = ["<pad>", "<s>", "</s>", *(f"w{index}" for index in range(3, VOCABULARY))]
    backend = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="<pad>"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return hf.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>", eos_token="</s>")


def sentences(count):
    return [" ".join(f"w{token}" for token in sample["input_ids"]) + " " for sample in samples_of("causal", count)]
