"""Two sites teach a pretrained sentence encoder to tell complaints from praise."""

import itertools

from transformers import AutoModelForSequenceClassification, AutoTokenizer, DataCollatorWithPadding

import rsnag
from rsnag.torch import FineTuning

NAME = "sentence-transformers/all-MiniLM-L6-v2"
OPINIONS = (
    ["awful", "a let-down", "poor", "worse than ever", "dreadful"],
    ["superb", "a delight", "good", "better than ever", "excellent"],
)
tokenizer = AutoTokenizer.from_pretrained(NAME)


def site(*topics):
    rows = [
        {**tokenizer(f"The {topic} was {opinion}."), "labels": label}
        for label, opinions in enumerate(OPINIONS)
        for opinion, topic in itertools.product(opinions, topics)
    ]
    train = [row for index, row in enumerate(rows) if index % 4]
    module = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=2)
    return FineTuning(module, train, collate_fn=DataCollatorWithPadding(tokenizer), test=rows[::4])


sites = [site("room", "bed", "view", "pool", "lobby"), site("soup", "wine", "waiter")]
result = rsnag.minimize(sites, epochs=4, rank=8192)

# Each site's module now holds the result, so sites[0].module.save_pretrained(...) would store it.
print(f"held-out accuracy: {result.report['evaluation']['accuracy']:.3f}")
print(f"bytes sent up: {result.traffic['bytes_up']}")
