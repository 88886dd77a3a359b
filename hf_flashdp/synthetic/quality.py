"""How well a made-up table stands in for public rows of the real kind."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .column import Column
from .marginals import histogram
from .schema import TableSchema
from .table import Table


def words_of(text: str) -> list[str]:
    return re.findall(r"\w+", text.casefold())


@dataclass(frozen=True)
class Quality:
    """Made-up rows beside public validation rows. It reads no training row, so it costs no privacy."""

    lengths: list[float] | None = None  # in words: the 10th, 50th and 90th percentiles
    validation_lengths: list[float] | None = None
    word_overlap: float | None = None  # the area that the two distributions of words share, from 0 to 1
    accuracy: float | None = None  # on the validation rows, of a classifier that learnt from the made-up ones
    accuracy_std: float | None = None  # its standard error from the validation rows alone
    majority_accuracy: float | None = None  # of always answering their commonest label
    one_way_distance: float | None = None  # total variation, from 0 to 1: the mean over columns
    two_way_distance: float | None = None  # the mean over all pairs of columns

    def __str__(self) -> str:
        lines = []
        for name, distance in (("One-way:", self.one_way_distance), ("Two-way:", self.two_way_distance)):
            if distance is not None:
                lines.append(f"{name:11}a mean total variation distance of {distance:.3f} from the validation rows")
        if self.lengths and self.validation_lengths:
            made, real = ("{1:g} ({0:g} to {2:g})".format(*each) for each in (self.lengths, self.validation_lengths))
            lines += [
                f"Length:    a median of {made} words, with the 10th and 90th percentiles; {real} in the "
                "validation rows",
                f"Words:     their frequencies overlap with the validation rows' by {self.word_overlap:.0%}",
            ]
        if self.accuracy is not None:
            lines.append(
                f"Accuracy:  {self.accuracy:.1%} ± {self.accuracy_std:.1%} on the validation rows, for a TF-IDF "
                f"logistic regression that learnt from these. The commonest label scores {self.majority_accuracy:.1%}"
            )
        return "\n".join(lines)


def measure(made: Table, real: Table, schema: TableSchema) -> Quality:
    quality = Quality()
    if schema.request.text_column:
        quality = _of_texts(made, real, [each for each in schema.columns if each.name == schema.request.label_column])
    sizes = [column.other + 1 for column in schema.columns]
    both = [[column.cells(table.columns[column.name]) for column in schema.columns] for table in (made, real)]

    def distance(width: int) -> float | None:
        distances = []
        for group in itertools.combinations(range(len(sizes)), width):
            ours, theirs = (histogram(cells, sizes, group) / len(cells[0]) for cells in both)
            distances.append(np.abs(ours - theirs).sum() / 2)
        return float(np.mean(distances)) if distances else None

    return replace(quality, one_way_distance=distance(1), two_way_distance=distance(2))


def _of_texts(made: Table, real: Table, label: Sequence[Column]) -> Quality:
    """`label` is the label's column, if there is one. The classifier is tested on the rows with a label of it."""
    both = [list(map(words_of, made.texts)), [words_of(text) for text in real.texts if text] or [[]]]
    lengths = [np.percentile([len(words) for words in each], [10, 50, 90]).round().tolist() for each in both]
    ours, theirs = (Counter(word for words in each for word in words) for each in both)
    sizes = ours.total(), theirs.total()
    overlap = sum(min(ours[word] / sizes[0], theirs[word] / sizes[1]) for word in ours & theirs)
    texts, labels, tests = made.texts, [], []
    for column in label:
        labels = made.columns[column.name]
        pairs = zip(real.texts, map(column.read, real.columns[column.name]), strict=True)
        tests = [(text, value) for text, (_, value) in pairs if text and value is not None]
    if len(set(labels)) < 2 or not tests or not ours:
        return Quality(lengths[0], lengths[1], overlap)

    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    classifier = make_pipeline(TfidfVectorizer(analyzer=words_of), LogisticRegression(max_iter=1000))
    questions, answers = zip(*tests, strict=True)
    accuracy = float(classifier.fit(texts, labels).score(questions, answers))
    error, majority = (accuracy * (1 - accuracy) / len(tests)) ** 0.5, max(Counter(answers).values()) / len(tests)
    return Quality(lengths[0], lengths[1], overlap, accuracy, error, majority)
