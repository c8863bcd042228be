"""Old names are aliases of the current objects, and stored classes keep their first name."""

import importlib
import pkgutil
from dataclasses import dataclass

from szdl._compat import current_name, stored_name
from szdl._compat.renamed import RENAMED
from szdl.fingerprint import Fingerprint
from szdl.models.families.forest import BandForest
from szdl.models.families.neural import NeuralModel


def test_every_old_name_gives_the_current_object():
    for old, new in RENAMED.items():
        assert pkgutil.resolve_name(old) == pkgutil.resolve_name(new), old


def test_an_unknown_name_is_still_an_error():
    assert not hasattr(importlib.import_module("szdl.errors"), "no_such_name")


def test_an_override_under_the_old_name_is_called_under_the_new_one():
    @dataclass(kw_only=True)
    class CountingForest(BandForest):
        def fresh(self):
            model = super().fresh()
            model.trees += 1
            return model

    assert CountingForest(trees=5).clone().trees == 6


def test_a_class_is_stored_under_its_first_name():
    stored = stored_name(NeuralModel.__module__, NeuralModel.__name__)
    assert stored == "szdl.models.neural.NeuralModel"
    assert current_name(stored) == "szdl.models.families.neural.NeuralModel"


def test_a_field_under_an_old_name_is_read_under_the_new_one():
    @dataclass(kw_only=True)
    class Configurable(BandForest):
        ignores: tuple = ("gain",)

    assert Configurable(ignores=("mains",)).invariances == ("mains",)


def test_aliases_do_not_change_the_fingerprint_of_a_users_class():
    class Custom(BandForest):
        def named_features(self, cohort):
            return None

    with_alias = Fingerprint(Custom).digest
    del Custom.compute_named_features
    assert Fingerprint(Custom).digest == with_alias
