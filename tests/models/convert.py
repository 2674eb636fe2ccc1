"""Makes the tests' model: distilgpt2, from Hugging Face, as GGUF. It is kept in .cache/."""

import json
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

from tests.harness import ROOT

REPOSITORY = "distilbert/distilgpt2"
# distilgpt2 was never taught to chat. This gives llama.cpp turns and tools to put into words.
TEMPLATE = (
    "{% if tools %}Tools: {{ tools | tojson }}\n{% endif %}"
    "{% for m in messages %}{{ m.role }}: {{ m.content or '' }}"
    "{% for c in m.tool_calls or [] %}@@"
    '{"name": "{{ c.function.name }}", "arguments": {{ c.function.arguments | tojson }}}'
    "{% endfor %}{{ '\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}assistant:{% endif %}"
)
CALL_TOKEN = "12404"  # @@


def fetch(name):
    return Path(hf_hub_download(REPOSITORY, name))


def convert(target, split_max_tensors=0):
    config = json.loads(fetch("config.json").read_text())
    vocabulary = json.loads(fetch("vocab.json").read_text())
    writer = gguf.GGUFWriter(target, "gpt2", split_max_tensors=split_max_tensors)
    writer.add_block_count(config["n_layer"])
    writer.add_context_length(config["n_ctx"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(config["layer_norm_epsilon"])
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(vocabulary, key=vocabulary.get))
    writer.add_token_merges(fetch("merges.txt").read_text().splitlines()[1:])
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])
    writer.add_chat_template(TEMPLATE)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, config["n_layer"])
    for name, tensor in load_file(fetch("model.safetensors")).items():
        if name.endswith((".attn.bias", ".attn.masked_bias")):  # masks, not weights
            continue
        if name.endswith(("c_attn.weight", "c_proj.weight", "c_fc.weight")):
            tensor = tensor.T  # Conv1D keeps them the other way round
        kind = np.float16 if tensor.ndim == 2 and "wpe" not in name else np.float32
        own_name = names.get_name(name, try_suffixes=(".weight", ".bias"))
        writer.add_tensor(own_name, np.ascontiguousarray(tensor, kind))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def distilgpt2():
    target = ROOT / ".cache/models/distilgpt2.gguf"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        convert(partial := target.with_suffix(".partial"))
        partial.rename(target)
    return target
