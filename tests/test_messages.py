"""A message keeps its code and level, and a doubt about a result reaches all that rests on it."""

import copy
import pickle
from types import SimpleNamespace

from jaxfish.errors import Message, doubts_of, ranked
from jaxfish.storage.codec import packed, unpacked

GRAVE, CAUTION = Message.grave("bad", "It is bad."), Message.caution("odd", "It is odd.")
NOTE = Message.note("aside", "By the way.")


def labelled(messages):
    return [(message.code, message.level, str(message)) for message in messages]


def test_a_message_is_a_string_that_survives_pickle_and_copy():
    assert GRAVE == "It is bad."
    copies = [pickle.loads(pickle.dumps(GRAVE)), copy.copy(GRAVE), copy.deepcopy(GRAVE)]
    assert labelled(copies) == [("bad", "grave", "It is bad.")] * 3


def test_ranking_puts_the_grave_first_and_gives_plain_strings_a_code():
    warnings, notes = ranked([NOTE, "Plain.", "It is bad.", CAUTION, GRAVE, CAUTION])
    assert labelled(warnings) == labelled([GRAVE, Message.caution("other", "Plain."), CAUTION])
    assert labelled(notes) == labelled([NOTE])


def test_the_doubts_of_a_result_are_its_grave_warnings_and_any_failure_to_converge():
    source = SimpleNamespace(converged=True, warnings=[GRAVE, CAUTION])
    assert labelled(doubts_of(source)) == labelled([GRAVE])
    assert labelled(doubts_of(source, "base")) == [("bad", "grave", "'base': It is bad.")]
    failed = SimpleNamespace(converged=False, warnings=[CAUTION])
    assert [(x.code, x.level) for x in doubts_of(failed)] == [("source_not_converged", "grave")]


def test_a_file_keeps_each_message_wherever_it_lies(tmp_path):
    milder = Message.caution("mild", str(GRAVE))
    contents = {"warnings": [GRAVE], "deep": {"er": (milder, NOTE)}, "text": str(GRAVE)}
    (tmp_path / "saved").write_bytes(packed(contents))
    stored = unpacked(tmp_path / "saved")
    assert labelled([*stored["warnings"], *stored["deep"]["er"]]) == labelled([GRAVE, milder, NOTE])
    assert type(stored["text"]) is str
