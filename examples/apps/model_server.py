"""A model that stays loaded, and answers many callers in batches.

scaler run examples/apps/model_server.py --texts 200
scaler deploy examples/apps/model_server.py
"""

import collections

import scaler

app = scaler.App("languages")

SAMPLES = {
    "english": "the weather is fine and we are going to the market with the children this morning",
    "french": "le temps est beau et nous allons au marche avec les enfants ce matin",
    "german": "das wetter ist schoen und wir gehen heute morgen mit den kindern zum markt",
}


def pieces(text: str, length: int) -> list[str]:
    return [text[start : start + length] for start in range(len(text) - length + 1)]


@app.cls(max_containers=2, scaledown_window=300)
class Detector:
    length: int = scaler.parameter(default=3)

    @scaler.enter()
    def train(self) -> None:
        self.counts = {name: collections.Counter(pieces(text, self.length)) for name, text in SAMPLES.items()}

    @scaler.batched(max_batch_size=32, wait_ms=20)
    def detect(self, texts: list[str]) -> list[str]:
        def likeliest(text: str) -> str:
            return max(self.counts, key=lambda name: sum(self.counts[name][p] for p in pieces(text, self.length)))

        return [likeliest(text) for text in texts]


@app.local_entrypoint()
def main(texts: int = 90) -> None:
    phrases = ["we are going with them", "nous avons les matins", "wir gehen mit dem kind"]
    found = Detector().detect.map(phrases[number % 3] for number in range(texts))
    print(dict(collections.Counter(found)))
