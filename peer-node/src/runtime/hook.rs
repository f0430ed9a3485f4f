//! Runs the user's command for a copy that has arrived.

use std::{
    ffi::OsStr,
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
    process::Stdio,
};

use ratecast_wire::{TransferId, control::Content};
use rustix::{
    fs::FileType,
    process::{Pid, Signal, kill_process_group},
};
use tokio::{io::AsyncReadExt, net::unix::pipe, process::Command};

/// The target of the log events that carry a command's output, where it does not write to standard error itself.
pub const HOOK_OUTPUT: &str = "hook";
/// The most output that is held back in the hope that its line will end.
const MAX_LINE_LEN: usize = 64 << 10;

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

/// Both of the command's outputs go to standard error, since standard output may be carrying JSON.
async fn finish(mut shell: Command) -> io::Result<std::process::ExitStatus> {
    let stderr = io::stderr().as_fd().try_clone_to_owned()?;
    // A pipe's reader may have stopped, and a command that wrote to it would never end. The log does not wait.
    let kind = FileType::from_raw_mode(rustix::fs::fstat(&stderr)?.st_mode);
    let mut relay = None;
    if kind.is_fifo() || kind.is_socket() {
        let (reader, writer) = io::pipe()?;
        shell.stdout(writer.try_clone()?).stderr(writer);
        relay = Some(Relay { pipe: pipe::Receiver::from_owned_fd(reader.into())?, unlogged: Vec::new() });
    } else {
        shell.stdout(stderr.try_clone()?);
    }
    let mut child = shell.spawn()?;
    drop(shell);
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
    if let Some(mut relay) = relay {
        tokio::select! {
            _ = child.wait() => {}
            () = relay.log_until_closed() => {}
        }
        relay.hand_over(stderr.into());
    }
    let status = child.wait().await;
    group.0 = None;
    status
}

/// Passes a command's output to the log, in whole lines.
struct Relay {
    pipe: pipe::Receiver,
    unlogged: Vec<u8>,
}

impl Relay {
    async fn log_until_closed(&mut self) {
        loop {
            self.unlogged.reserve(MAX_LINE_LEN);
            if !self.pipe.read_buf(&mut self.unlogged).await.is_ok_and(|read| read > 0) {
                return;
            }
            let whole_lines = self.unlogged.iter().rposition(|&byte| byte == b'\n').map(|last| last + 1);
            let overlong = (self.unlogged.len() > MAX_LINE_LEN).then_some(self.unlogged.len());
            log(self.unlogged.drain(..whole_lines.or(overlong).unwrap_or(0)).as_slice());
        }
    }

    /// Logs what is left. If the command has left a program running, which may outlive this process, `cat` takes
    /// over the pipe, because closing it would kill that program at its next write.
    fn hand_over(self, stderr: Stdio) {
        let Self { pipe, mut unlogged } = self;
        let Ok(pipe) = pipe.into_nonblocking_fd().map(std::fs::File::from) else { return };
        let read = io::Read::read_to_end(&mut io::Read::take(&pipe, 2 * MAX_LINE_LEN as u64), &mut unlogged);
        log(&unlogged);
        if !read.is_ok_and(|read| read < 2 * MAX_LINE_LEN) && rustix::io::ioctl_fionbio(&pipe, false).is_ok()
        {
            let _ = Command::new("cat").stdin(pipe).stdout(stderr).process_group(0).spawn();
        }
    }
}

fn log(output: &[u8]) {
    if !output.is_empty() {
        let text = String::from_utf8_lossy(output.strip_suffix(b"\n").unwrap_or(output));
        tracing::info!(target: HOOK_OUTPUT, "{text}");
    }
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
