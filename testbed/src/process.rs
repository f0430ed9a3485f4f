//! A program that runs on a host, and prints one JSON event a line.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{
    Observer,
    error::{Context, Error, Result},
    tool,
};

/// How long a program may take to start, or to give its report. Generous, since the machine may be loaded.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
/// How often a wait looks for a request to stop.
const GLANCE: Duration = Duration::from_millis(50);

/// A child process. Dropping it kills it and waits for it.
pub(crate) struct Process {
    label: String,
    child: Child,
    /// The program itself, when the child is only Docker's client for it.
    contained: Option<u32>,
    input: Option<ChildStdin>,
    events: Receiver<Event>,
    log: PathBuf,
}

/// A line of a program's output, and when it was read.
pub(crate) struct Event {
    pub(crate) at: Instant,
    pub(crate) fields: Value,
}

impl Event {
    pub(crate) fn kind(&self) -> &str {
        self.fields["event"].as_str().unwrap_or_default()
    }
}

impl Process {
    /// Starts `command` with its standard error in the file `log`. Errors call it `label`.
    pub(crate) fn start(mut command: Command, label: String, log: PathBuf) -> Result<Self> {
        let errors = File::create(&log).cannot("create", &log)?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors);
        let mut child = command.spawn().cannot("run", Path::new(command.get_program()))?;
        let (input, output) = (child.stdin.take(), child.stdout.take());
        let (sender, events) = mpsc::channel();
        let process = Self { label, child, contained: None, input, events, log };
        let read = move || {
            for line in output
                .into_iter()
                .flat_map(|output| BufReader::new(output).lines().map_while(|line| line.ok()))
            {
                if let Ok(fields) = serde_json::from_str(&line) {
                    let _ = sender.send(Event { at: Instant::now(), fields });
                }
            }
        };
        thread::Builder::new().name("events".into()).spawn(read).cannot("follow", &process.log)?;
        Ok(process)
    }

    /// Records that the child only stands for `pid`, which runs in a container.
    pub(crate) fn stands_for(&mut self, pid: u32) {
        self.contained = Some(pid);
    }

    pub(crate) fn pid(&self) -> u32 {
        self.contained.unwrap_or(self.child.id())
    }

    /// Writes a line to its standard input. If it has exited, its next event is the error.
    pub(crate) fn tell(&mut self, line: &str) {
        if let Some(input) = &mut self.input {
            let _ = input.write_all(format!("{line}\n").as_bytes());
        }
    }

    /// Writes a line to its standard input, and closes that.
    pub(crate) fn tell_last(&mut self, line: &str) {
        self.tell(line);
        self.input = None;
    }

    /// The next event, if one comes within `wait`. It is an error if the program has exited.
    pub(crate) fn next(&mut self, wait: Duration) -> Result<Option<Event>> {
        match self.events.recv_timeout(wait) {
            Ok(event) => Ok(Some(event)),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(self.ending()),
        }
    }

    /// Sleeps without taking an event. It is an error if the program has exited.
    pub(crate) fn pause(&mut self, time: Duration) -> Result<()> {
        thread::sleep(time);
        if matches!(self.child.try_wait(), Ok(None)) { Ok(()) } else { Err(self.ending()) }
    }

    fn ending(&mut self) -> Error {
        let status = self.child.wait().map_or_else(|error| error.to_string(), |status| status.to_string());
        let reason = tool::last_words(&fs::read(&self.log).unwrap_or_default());
        Error::Failed(format!("{} ended ({status}); its last message: {reason}", self.label))
    }

    /// Skips events until one of this kind.
    pub(crate) fn wait_for(&mut self, kind: &str, observer: &dyn Observer) -> Result<Value> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            crate::proceed(observer)?;
            if let Some(event) = self.next(GLANCE)?.filter(|event| event.kind() == kind) {
                return Ok(event.fields);
            }
        }
        Err(Error::Failed(format!("{} printed no `{kind}` event within {PATIENCE:?}", self.label)))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Docker's client exits when its program does, so while it lives the number is still that program's.
        let contained = self.contained.filter(|_| matches!(self.child.try_wait(), Ok(None)));
        let pid = contained.and_then(|pid| Pid::from_raw(pid as i32));
        if pid.is_none_or(|pid| kill_process(pid, Signal::KILL).is_err()) {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}
