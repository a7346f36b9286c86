//! The pseudo-terminal that a program opens in place of an sg node. It is the one kind of
//! character device that anyone may make.

use std::fs::{File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{self, FlushArg, SetArg, SpecialCharacterIndices};

#[derive(Debug)]
pub(super) struct Terminal {
    master: PtyMaster,
    /// Held open so that its settings last.
    node: File,
    path: PathBuf,
    /// The file system and the inode of the node.
    identity: (u64, u64),
}

impl Terminal {
    pub fn new() -> io::Result<Self> {
        let flags = OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = posix_openpt(OFlag::O_RDWR | flags)?;
        grantpt(&master)?;
        unlockpt(&master)?;
        let path = PathBuf::from(ptsname_r(&master)?);
        let node = (File::options().read(true).custom_flags(flags.bits())).open(&path)?;
        // A plain read, such as that of `cat`, finds the end at once.
        let mut settings = termios::tcgetattr(&node)?;
        termios::cfmakeraw(&mut settings);
        settings.control_chars[SpecialCharacterIndices::VMIN as usize] = 0;
        termios::tcsetattr(&node, SetArg::TCSANOW, &settings)?;
        let metadata = node.metadata()?;
        Ok(Self {
            master,
            node,
            path,
            identity: (metadata.dev(), metadata.ino()),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is(&self, file: &Metadata) -> bool {
        (file.dev(), file.ino()) == self.identity
    }

    /// Makes `poll` say whether there is something to read.
    pub fn set_readable(&self, readable: bool) {
        // These fail only once the terminal has been hung up, and then `poll` says that.
        let _ = termios::tcflush(&self.node, FlushArg::TCIFLUSH);
        if readable {
            let _ = (&self.master).write(&[0]);
        }
    }

    /// Where plain writes to the node arrive, such as those of `dd`. They reach no drive.
    pub fn stray_writes(&self) -> &PtyMaster {
        &self.master
    }
}
