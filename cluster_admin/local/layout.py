"""What `up` remembers in its folder, so that the next `up` brings the same cluster back."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from cluster_admin.errors import AdminError
from cluster_admin.remote.access import Access
from cluster_admin.remote.discovery import BASE_PORT, SENTINEL_BASE_PORT
from slotwise_kit.process.files import replace_file

LAYOUT_FILE = "cluster.json"
DURABILITY_FILE = "durability"  # In each node's folder. The node saves a change of mode there.


@dataclass(frozen=True)
class Layout:
    base_port: int
    sentinel_base_port: int
    has_password: bool
    has_tls: bool
    durability: str = "async"
    is_formed: bool = False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second `up` out of the folder. The lock goes when this process does."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "up.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AdminError(f"another `cluster-admin up` is running in {folder}") from None
        yield


def _load_layout(folder: Path) -> Layout | None:
    path = folder / LAYOUT_FILE
    try:
        saved = json.loads(path.read_text())
        return Layout(**{field.name: saved[field.name] for field in fields(Layout) if field.name in saved})
    except FileNotFoundError:
        return None
    except (ValueError, TypeError) as error:
        raise AdminError(f"{path} is damaged: {error}") from None


def _last_durability(folder: Path, layout: Layout) -> str:
    """The mode that the nodes last ran in. If they differ, as after an interrupted change, the safer one."""
    modes = {path.read_text(errors="replace").strip() for path in folder.glob(f"*/{DURABILITY_FILE}")}
    return next((mode for mode in ("sync", "async") if mode in modes), layout.durability)


def save_layout(folder: Path, layout: Layout) -> None:
    replace_file(str(folder / LAYOUT_FILE), json.dumps(asdict(layout), indent=2).encode())


def choose_layout(folder: Path, access: Access, flags: dict[str, Any]) -> Layout:
    """Ports, password and TLS are in every server's saved state, so a flag cannot change them."""
    given = {name: value for name, value in flags.items() if value is not None}
    given |= {"has_password": bool(access.password), "has_tls": access.tls is not None}
    saved = _load_layout(folder)
    if saved is None:
        return replace(Layout(BASE_PORT, SENTINEL_BASE_PORT, False, False), **given)
    wanted = replace(saved, **{"durability": _last_durability(folder, saved), **given})
    if made_with := [choice for choice in _fixed_choices(saved) if choice not in _fixed_choices(wanted)]:
        raise AdminError(
            f"the cluster in {folder} was made with {' and '.join(made_with)}; use the same, or another --dir"
        )
    return wanted


def _fixed_choices(layout: Layout) -> list[str]:
    return [
        f"--base-port {layout.base_port}",
        f"--sentinel-base-port {layout.sentinel_base_port}",
        "a password" if layout.has_password else "no password",
        "TLS" if layout.has_tls else "no TLS",
    ]
