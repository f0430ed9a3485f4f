"""An rsync host for `ratecast bench`. baseline.rs describes the events.

Arguments: source|peer|helper ADDRESS PATH file|folder FLAGS CONFIG. Every peer pulls from a daemon on the
source, with no ssh between them. A helper stays idle.
"""

import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

PORT = 8730
REPORT_SECONDS = 0.25
# Every peer connects at the same moment.
BACKLOG = 1024


def announce(event: str, held: int = 0) -> None:
    print(json.dumps({"event": event, "held_bytes": held}), flush=True)


def rsync(*arguments: str) -> list[str]:
    """A command that the kernel ends with its parent, since this script is killed without warning."""
    return ["setpriv", "--pdeathsig", "KILL", "rsync", *arguments]


def serve(address: str, path: Path, config: Path) -> None:
    config.write_text(
        f"use chroot = no\nreverse lookup = no\nlog file = {os.devnull}\n"
        f"[payload]\nuid = {os.getuid()}\ngid = {os.getgid()}\nmunge symlinks = no\n"
        f"path = {str(path if path.is_dir() else path.parent).replace('%', '%%')}\n"
    )
    listener = socket.create_server((address, PORT), backlog=BACKLOG)

    def answer(connection: socket.socket) -> None:
        # Started as inetd would start it, so that its processor time counts as this script's.
        with connection:
            stream = connection.fileno()
            subprocess.run(rsync("--daemon", f"--config={config}"), stdin=stream, stdout=stream)

    def accept() -> None:
        while True:
            threading.Thread(target=answer, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()


def fetch(remote: str, path: Path, flags: str) -> None:
    options = ["--delete", "--exclude=.ratecast/", "-s", "--info=progress2", "--no-human-readable"]
    command = rsync(flags, *options, f"--port={PORT}", remote, str(path))
    reported = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, errors="replace") as client:
        for line in client.stdout or []:
            progress = re.match(r"\s*(\d+)\s+\d+%", line)
            if progress and time.monotonic() - reported >= REPORT_SECONDS:
                reported = time.monotonic()
                announce("progress", int(progress[1]))
    if client.returncode != 0:
        sys.exit(client.returncode)
    announce("complete")
    announce("flushed")


def main(role: str, address: str, path: Path, kind: str, flags: str, config: Path) -> None:
    if role == "source":
        serve(address, path, config)
    announce("ready")
    earlier = input().split()
    if role == "peer":
        name = "" if kind == "folder" else re.sub(r"[\[*?]", r"[\g<0>]", path.name)
        fetch(f"{earlier[0]}::payload/{name}", path, flags)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), sys.argv[4], sys.argv[5], Path(sys.argv[6]))
