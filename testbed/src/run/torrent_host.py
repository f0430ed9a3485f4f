"""A libtorrent host for `ratecast bench`. baseline.rs describes the events.

Arguments: source|peer|helper ADDRESS FILE TORRENT shaped|unshaped. The source writes TORRENT.
"""

from __future__ import annotations

import json
import select
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import libtorrent as lt

PORT = 6881
REPORT_SECONDS = 0.25

# Nothing may be sent to anyone but the hosts that we name.
NO_DISCOVERY = dict.fromkeys(["enable_dht", "enable_lsd", "enable_natpmp", "enable_upnp"], False)

TUNING = {
    # uTP yields to other traffic by design, so use TCP.
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    # Everyone is trusted: connect at once, choke nobody and keep every connection.
    "connection_speed": 500,
    "torrent_connect_boost": 200,
    "unchoke_slots_limit": -1,
    "close_redundant_connections": False,
    # React ten times a second, and pick the rarest pieces from the first one on.
    "tick_interval": 100,
    "initial_picker_threshold": 0,
}

# On slow links, deep queues tie pieces to slow senders.
SHALLOW_QUEUES = {
    "send_not_sent_low_watermark": 16 * 1024,
    "request_queue_time": 1,
    "whole_pieces_threshold": 1,
}


def emit(event: str, **fields: int) -> None:
    print(json.dumps({"event": event, **fields}), flush=True)


def report(event: str, torrent: Any) -> None:  # noqa: ANN401
    status = torrent.status()
    wasted = status.total_redundant_bytes + status.total_failed_bytes
    emit(event, held_bytes=status.total_done, wasted_bytes=wasted)


def write_torrent(file: Path, destination: Path, piece_bytes: int) -> None:
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    storage = lt.file_storage()
    storage.add_file(file.name, file.stat().st_size)
    creator = lt.create_torrent(storage, piece_bytes, lt.create_torrent.v1_only)
    lt.set_piece_hashes(creator, str(file.parent))
    destination.write_bytes(lt.bencode(creator.generate()))


def saw(session: Any, kind: type) -> bool:  # noqa: ANN401
    """Waits a moment for alerts, and says whether one of them was of this kind."""
    if select.select([sys.stdin], [], [], 0)[0]:
        sys.exit("the benchmark has gone")
    session.wait_for_alert(int(REPORT_SECONDS * 1000))
    alerts = session.pop_alerts()
    for alert in alerts:
        if isinstance(alert, lt.torrent_error_alert):
            sys.exit(alert.message())
    return any(isinstance(alert, kind) for alert in alerts)


def main(role: str, address: str, file: Path, metainfo: Path, shaped: bool) -> None:
    if role == "source":
        write_torrent(file, metainfo, (64 if shaped else 1024) * 1024)
    session = lt.session(
        {
            "listen_interfaces": f"{address}:{PORT}",
            "dht_bootstrap_nodes": "",
            "alert_mask": lt.alert.category_t.status_notification,
            **NO_DISCOVERY,
            **TUNING,
            **(SHALLOW_QUEUES if shaped else {}),
        }
    )
    parameters = lt.load_torrent_file(str(metainfo))
    parameters.save_path = str(file.parent)
    parameters.flags &= ~lt.torrent_flags.paused & ~lt.torrent_flags.auto_managed
    torrent = session.add_torrent(parameters)
    checked = lt.torrent_status.seeding if role == "source" else lt.torrent_status.downloading
    while torrent.status().state != checked:
        time.sleep(0.02)
    emit("ready")

    for earlier in input().split():
        torrent.connect_peer((earlier, PORT))
    if role != "source":
        while not saw(session, lt.torrent_finished_alert):
            report("progress", torrent)
        report("complete", torrent)
        torrent.flush_cache()
        while not saw(session, lt.cache_flushed_alert):
            pass
        report("flushed", torrent)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), Path(sys.argv[4]), sys.argv[5] == "shaped")
