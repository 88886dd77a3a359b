"""Privately fine-tune distilgpt2 on made-up clinic notes, and show the result."""

import itertools
import random

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorForLanguageModeling, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments

SYMPTOMS = ["a cough", "a headache", "back pain", "a rash", "a fever", "dizziness", "nausea", "a sore throat"]
PLANS = ["rest and fluids", "a blood test", "an X-ray", "ibuprofen", "a review next week"]


def notes():
    cases = list(itertools.product(range(18, 90), SYMPTOMS, range(2, 10), PLANS))
    for age, symptom, days, plan in random.Random(0).sample(cases, 2064):
        yield f"Patient, {age}, reports {symptom} for {days} days. Plan: {plan}."


def main():
    tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.pad_token = tokenizer.eos_token
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    records = [dict(tokenizer(note)) for note in notes()]
    trainer = DPTrainer(
        model=model,
        args=TrainingArguments(
            "runs/demo",
            max_steps=10,
            per_device_train_batch_size=48,
            learning_rate=1e-3,
            logging_steps=5,
            save_strategy="no",
            use_cpu=not torch.cuda.is_available(),
        ),
        train_dataset=records[64:],
        eval_dataset=records[:64],
        data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
        privacy_args=PrivacyArguments(target_epsilon=8, target_delta=1e-5, clipping="flat"),
    )
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    after = trainer.evaluate()["eval_loss"]
    trainer.save_model()
    prompt = tokenizer("Patient, 54, reports", return_tensors="pt").to(model.device)
    sample = model.generate(**prompt, max_new_tokens=16, no_repeat_ngram_size=2, pad_token_id=tokenizer.eos_token_id)
    print(f"\nHeld-out loss: {before:.3f} before, {after:.3f} after")
    print(f"Sample: {tokenizer.decode(sample[0])!r}\n\n{trainer.privacy_report()}")


if __name__ == "__main__":
    main()
