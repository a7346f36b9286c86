//! Whose record a file is. The array's UUID does not tell, since a copy of its drives has it too.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::frame::encode;
use crate::base::units::checksum;

/// The label follows the header, in the file's first page: a checksum, and its postcard encoding.
const START: u64 = 64;
const BYTES: usize = 4096 - START as usize;
const BODY_BYTES: usize = BYTES - size_of::<u32>();
/// Twice the members of the widest array.
const MOST_DRIVES: usize = 64;

/// What tells a drive from a copy of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveIdentity {
    digest: u32,
    image: Option<PathBuf>,
}

impl DriveIdentity {
    /// A drive with a `name` that no copy has, and that outlasts a reconnection: its serial number.
    pub fn named(name: &str) -> Self {
        let (digest, image) = (checksum(name.as_bytes()), None);
        Self { digest, image }
    }

    /// An emulator's image, whose copies have its serial number. It stays the same if it is renamed.
    pub fn of_image(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        // A new file may get the inode number of a deleted one.
        let name = format!("{} {} {:?}", file.dev(), file.ino(), file.created().ok());
        // Only Unicode can be encoded.
        let image = (fs::canonicalize(path).ok()).filter(|path| path.to_str().is_some());
        Ok(Self {
            image,
            ..Self::named(&name)
        })
    }

    fn is_gone(&self) -> bool {
        (self.image.as_deref()).is_some_and(|path| match Self::of_image(path) {
            Ok(now) => now.digest != self.digest,
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    /// Chosen anew whenever the record starts empty. See [`Self::FIRST_ID`].
    pub id: u64,
    boot: [u8; 16],
    /// The array's drives since the record started, oldest first.
    drives: Vec<DriveIdentity>,
}

impl Label {
    /// The id of a record that release 0.1 wrote, which has no label.
    pub const FIRST_ID: u64 = 0;

    pub fn new(id: u64) -> io::Result<Self> {
        let (boot, drives) = (this_boot()?, Vec::new());
        Ok(Self { id, boot, drives })
    }

    pub fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; BYTES];
        file.read_exact_at(&mut bytes, START).ok()?;
        let (seal, body) = bytes.split_first_chunk()?;
        let body = (u32::from_le_bytes(*seal) == checksum(body)).then_some(body)?;
        postcard::from_bytes(body).ok()
    }

    pub fn write(&self, file: &File) -> io::Result<()> {
        let (mut label, mut body) = (self.clone(), Vec::new());
        encode(&mut body, &label);
        if body.len() > BODY_BYTES {
            label.drives.iter_mut().for_each(|drive| drive.image = None);
            body.clear();
            encode(&mut body, &label);
        }
        body.resize(BODY_BYTES, 0);
        file.write_all_at(&[&checksum(&body).to_le_bytes(), &body[..]].concat(), START)
    }

    /// Adds drives, and returns whether that changed anything.
    pub fn add(&mut self, drives: &[DriveIdentity]) -> bool {
        let is_listed = |drive: &DriveIdentity| {
            (self.drives.iter()).any(|it| it.digest == drive.digest && it.image == drive.image)
        };
        if drives.iter().all(is_listed) {
            return false;
        }
        (self.drives).retain(|old| drives.iter().all(|new| new.digest != old.digest));
        self.drives.extend_from_slice(drives);
        (self.drives).drain(..self.drives.len().saturating_sub(MOST_DRIVES));
        true
    }

    /// Whether these are the record's drives, of which some may be missing and a few replaced.
    /// Where either side names no drives, there is nothing to tell them apart by.
    pub fn fits(&self, drives: &[DriveIdentity]) -> bool {
        let is_listed =
            |drive: &&DriveIdentity| self.drives.iter().any(|it| it.digest == drive.digest);
        2 * drives.iter().filter(is_listed).count() >= drives.len().min(self.drives.len())
    }

    /// The file is never synced, so after a restart of the machine it may list changes that were
    /// flushed and then overwritten.
    pub fn is_of_another_boot(&self) -> bool {
        this_boot().is_ok_and(|boot| boot != self.boot)
    }

    /// Whether all its drives were images, and none is at its place any more.
    pub fn has_lost_its_drives(&self) -> bool {
        !self.drives.is_empty() && self.drives.iter().all(DriveIdentity::is_gone)
    }

    #[cfg(test)]
    pub fn of_another_boot(self) -> Self {
        let boot = Uuid::new_v4().into_bytes();
        Self { boot, ..self }
    }
}

fn this_boot() -> io::Result<[u8; 16]> {
    const PATH: &str = "/proc/sys/kernel/random/boot_id";
    let text = fs::read_to_string(PATH).ok();
    let boot = text.and_then(|text| Uuid::parse_str(text.trim()).ok());
    (boot.map(Uuid::into_bytes)).ok_or_else(|| io::Error::other(format!("cannot read {PATH}")))
}
