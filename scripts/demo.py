"""Privately fine-tune distilgpt2 on made-up clinic notes, and show the result."""

import itertools
import random

import torch
import transformers
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorForLanguageModeling, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments, recommended_settings

SYMPTOMS = ["a cough", "a headache", "back pain", "a rash", "a fever", "dizziness", "nausea", "a sore throat"]
PLANS = ["rest and fluids", "a blood test", "an X-ray", "ibuprofen", "a review next week"]


def notes():
    cases = list(itertools.product(range(18, 90), SYMPTOMS, range(2, 10), PLANS))
    for age, symptom, days, plan in random.Random(0).sample(cases, 2064):
        yield f"Patient, {age}, reports {symptom} for {days} days. Plan: {plan}."


def samples(model, tokenizer):
    """The prompts are public: they come from no note."""
    prompts = tokenizer([f"Patient, {age}, reports" for age in (23, 54, 81)], return_tensors="pt").to(model.device)
    options = {"do_sample": True, "temperature": 0.7, "top_p": 0.95, "top_k": 0, "no_repeat_ngram_size": 3}
    torch.manual_seed(0)
    drawn = model.eval().generate(**prompts, **options, max_new_tokens=20, pad_token_id=tokenizer.eos_token_id)
    return "\n".join(f"  {' '.join(text.split())}" for text in tokenizer.batch_decode(drawn, skip_special_tokens=True))


@torch.no_grad()
def loss(model, batch):
    return model.eval()(**batch.to(model.device)).loss.item()


def main():
    transformers.logging.disable_progress_bar()  # of loading; training has its own
    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    model.loss_type = "ForCausalLM"  # transformers cannot tell that from GPT-2's class name, and would warn
    model = get_peft_model(
        model, LoraConfig(r=4, lora_alpha=32, target_modules="all-linear", fan_in_fan_out=True, task_type="CAUSAL_LM")
    )
    records = [dict(tokenizer(note)) for note in notes()]
    collator = DataCollatorForLanguageModeling(tokenizer, mlm=False)
    held_out = collator(records[:64])
    # A quarter of an epoch keeps the demo short. The batch, the rate and the schedule are chosen to suit.
    chosen = recommended_settings(model, num_records=2000, target_epsilon=8, num_train_epochs=0.25, logging_steps=8)
    trainer = DPTrainer(
        model=model,
        args=TrainingArguments("runs/demo", **chosen, save_strategy="no", use_cpu=not torch.cuda.is_available()),
        train_dataset=records[64:],
        data_collator=collator,
        privacy_args=PrivacyArguments(target_epsilon=8, target_delta=1e-5, per_sample_max_grad_norm=0.1),
    )
    before = loss(model, held_out)
    samples_before = samples(model, tokenizer)
    trainer.train()
    after = loss(model, held_out)
    trainer.save_model()
    print(f"\n{trainer.privacy_report()}\n\nHeld-out loss: {before:.3f} before, {after:.3f} after")
    print(f"\nSamples before:\n{samples_before}\n\nSamples after:\n{samples(model, tokenizer)}")


if __name__ == "__main__":
    main()
