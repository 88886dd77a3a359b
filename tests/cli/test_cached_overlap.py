from pathlib import Path
from unittest import mock

from hf_flashdp.cli import main
from hf_flashdp.data.corpus import Corpus


def test_the_corpus_is_compared_once_with_each_validation_set(tmp_path, flags, notes, held_out, capsys):
    def train(*more):
        with mock.patch.object(Corpus, "stored", autospec=True, side_effect=Corpus.stored) as stored:
            status = main(["train", *flags, "--train_file", notes, "--validation_file", held_out, *more])
        return status, stored.call_count

    assert [train(), train()] == [(0, 1), (0, 0)]
    assert [path.parents[2] for path in tmp_path.glob("**/compared-*")] == [tmp_path / "cache"]
    Path(held_out).write_text(Path(notes).read_text())
    assert [train(), train()] == [(2, 1), (2, 0)] and "shares over a tenth" in capsys.readouterr().err
