"""Real transformers models from small random configs, and a tokenizer for them."""

import tokenizers
import transformers

WORDS = ["<pad>", "<unk>", "the", "cat", "dog", "sat", "ran", "on", "a", "mat", "far", "away"]
TEXTS = ["the cat sat on a mat", "dog", "a dog ran far away", "the cat ran", "a mat on the dog"]
LAYERS = {
    "gpt2": "h.1.mlp.act",
    "bert": "encoder.layer.1.intermediate",
    "llama": "layers.1.mlp.down_proj:input",
    "opt": "decoder.layers.1.fc2:input",
}


def tiny(kind):
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 24}
    tokens = {"vocab_size": len(WORDS), "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 1}
    config = transformers.AutoConfig.for_model(kind, max_position_embeddings=16, **sizes, **tokens)
    return transformers.AutoModel.from_config(config).eval()


def tokenizer(**keywords):
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: j for j, w in enumerate(WORDS)}, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    keywords["model_input_names"] = ["input_ids", "attention_mask"]
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, model_max_length=16, **keywords)


def batch(texts=TEXTS, side="right"):
    return tokenizer(pad_token="<pad>", padding_side=side)(texts, padding=True, return_tensors="pt")
