//! `recv --stdout`. Blocks arrive in any order, so the file is received into a folder of its own and then written out.

use std::{
    env,
    fs::{self, File},
    io,
    os::{fd::AsFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use ratecast_transport::random;
use tokio::sync::oneshot;

use crate::{exit::bad_input, private_folder::PrivateFolder};

const KIND: &str = "stdout";
/// A folder that no process holds was left by a kill, unless it is so new that its maker is about to lock it.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// The folder, and the writing of the file that has arrived in it. Dropping it removes the folder.
pub(super) struct Spool {
    folder: PrivateFolder,
    writing: Option<oneshot::Receiver<anyhow::Result<()>>>,
}

impl Spool {
    /// Makes the folder in `parent`. The default is `/var/tmp` before `/tmp`, since that is often in memory.
    pub(super) fn create(parent: Option<PathBuf>) -> anyhow::Result<Self> {
        let is_writable = |path: &PathBuf| rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok();
        let on_disk =
            || Some("/var/tmp".into()).filter(|path| env::var_os("TMPDIR").is_none() && is_writable(path));
        let parent = parent.or_else(on_disk).unwrap_or_else(env::temp_dir);
        PrivateFolder::sweep(&parent, KIND, ABANDONED_AFTER);
        let folder = PrivateFolder::hold(parent.join(PrivateFolder::name(KIND, &random())))
            .with_context(|| {
                format!("cannot keep the file in {parent:?} until it is whole; name a folder with --out")
            })
            .map_err(bad_input)?;
        Ok(Self { folder, writing: None })
    }

    pub(super) fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Starts to write out the verified copy at `path`. One that arrives again from a restarted sender is ignored.
    pub(super) fn write(&mut self, path: PathBuf) {
        self.writing.get_or_insert_with(|| {
            let (finished, writing) = oneshot::channel();
            std::thread::spawn(move || drop(finished.send(copy_out(&path))));
            writing
        });
    }

    /// Waits until the reader has taken all of the file.
    pub(super) async fn finish(&mut self) -> anyhow::Result<()> {
        self.writing.take().ok_or_else(|| anyhow!("the transfer ended with no file for this peer"))?.await?
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.folder.remove();
    }
}

fn copy_out(path: &Path) -> anyhow::Result<()> {
    // The copy has the original's mode, which may not let its owner read it.
    fs::set_permissions(path, fs::Permissions::from_mode(0o400))?;
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    io::copy(&mut File::open(path)?, &mut out).map(drop).context("cannot write to standard output")
}
