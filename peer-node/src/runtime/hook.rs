//! Runs the user's command for a copy that has arrived.

use std::{
    ffi::OsStr,
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
    process::Stdio,
};

use ratecast_wire::{TransferId, control::Content};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

/// Runs `command` with `sh -c`. Names reach it only through its environment, so none can become part of it.
///
/// Dropping the future kills the command and whatever it has started.
pub(super) fn run(
    command: &OsStr,
    peer: &str,
    transfer: TransferId,
    content: &Content,
    path: &Path,
    unchanged: bool,
) -> impl Future<Output = Result<(), String>> + use<> {
    let mut shell = Command::new("/bin/sh");
    shell
        .arg("-c")
        .arg(command)
        .env("RATECAST_FILE", std::path::absolute(path).unwrap_or_else(|_| path.into()))
        .env("RATECAST_FILE_NAME", OsStr::from_bytes(&content.name))
        .env("RATECAST_BYTES", content.size.to_string())
        .env("RATECAST_CONTENT_ID", content.id.to_string())
        .env("RATECAST_TRANSFER_ID", transfer.to_string())
        .env("RATECAST_PEER_NAME", peer)
        .env("RATECAST_UNCHANGED", if unchanged { "1" } else { "0" })
        .env_remove("RATECAST_TICKET")
        .stdin(Stdio::null())
        .process_group(0);
    async move {
        match finish(shell).await {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("the copy arrived, but the --on-complete command failed ({status})")),
            Err(error) => {
                Err(format!("the copy arrived, but the --on-complete command did not start: {error}"))
            }
        }
    }
}

async fn finish(mut shell: Command) -> io::Result<std::process::ExitStatus> {
    // Standard output may be carrying JSON.
    let mut child = shell.stdout(io::stderr().as_fd().try_clone_to_owned()?).spawn()?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
    let status = child.wait().await;
    group.0 = None;
    status
}

/// A process group that is killed when this is dropped.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(leader) = self.0 {
            let _ = kill_process_group(leader, Signal::KILL);
        }
    }
}
