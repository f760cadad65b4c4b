"""PRISM and JANI source models, which Storm builds."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..chains import SparseChain
from ..errors import ModelError
from .source import Source, plain_name
from .umb import read_umb


def read_source_model(source: Source, constants: Mapping[str, Any] | None = None) -> SparseChain:
    """Build the state space with stormpy, given values for the model's open `constants`."""
    try:
        import stormpy
    except ImportError:
        raise source.error("source models need stormpy; install the extra 'storm'") from None
    # Storm logs to stdout, and its errors are raised here anyway.
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    suffix = plain_name(source.path).suffix.lower()
    with tempfile.TemporaryDirectory() as folder:
        decoded, built = Path(folder, f"model{suffix}"), Path(folder, "model.umb")
        decoded.write_bytes(source.text())
        try:
            stormpy.io.export_to_umb(_build(stormpy, decoded, constants or {}), str(built))
            return read_umb(replace(source, path=built, max_bytes=1 << 62))
        except (
            RuntimeError,
            ValueError,
            KeyError,
            TypeError,
            stormpy.exceptions.StormError,
        ) as error:
            message = str(error).replace(f"{built}: ", "").replace(str(decoded), source.path.name)
            raise source.error(" ".join(message.split())) from None


def _build(stormpy: Any, path: Path, constants: Mapping[str, Any]) -> Any:
    if path.suffix == ".jani":
        model = stormpy.parse_jani_model(path)[0]
    else:
        model = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    if model.model_type.name != "CTMC":
        raise ModelError(f"this is a model of type {model.model_type.name}; give a CTMC")
    if constants:
        model = stormpy.instantiate_constants(model, dict(constants))[0]
    if missing := [constant.name for constant in model.constants if not constant.defined]:
        raise ModelError(
            f"the constants {', '.join(missing)} have no value; pass "
            f"constants={{{missing[0]!r}: ...}} (--const {missing[0]}=...)"
        )
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    return stormpy.build_model(model, options=options)
