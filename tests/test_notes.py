import copy
import json
import pickle

from jaxsysid._notes import Note, Topic, about, first_of_each_kind, labelled


def test_notes_are_told_apart_by_their_topic_and_subject_whatever_their_words():
    first, again = Note("There is 1 gap.", Topic.GAP), Note("Other words, for 2 gaps.", Topic.GAP)
    channels = [
        Note(f"The residuals of the accelerometer {name} are not white.", Topic.NOT_WHITE, name) for name in "ab"
    ]
    notes = [first, *channels, "Plain.", again, "Plain.", "Plainer."]
    assert first_of_each_kind(notes) == [first, *channels, "Plain.", "Plainer."]
    assert about(Topic.GAP, notes) == [first, again]
    blocks = [labelled(label, note) for label in ("block 1", "block 2") for note in (first, "Plain.")]
    assert first_of_each_kind(blocks) == ["block 1: There is 1 gap.", "block 1: Plain."]


def test_a_note_is_a_string_to_other_programs_and_a_copy_keeps_its_topic():
    note = Note("A gap.", Topic.GAP)
    assert (json.dumps(note), repr(note)) == ('"A gap."', "'A gap.'")
    assert about(Topic.GAP, [copy.deepcopy(note), pickle.loads(pickle.dumps(note))]) == [note, note]
