//! What stands between a command and someone's data.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use shingle_driver::DiskError;

use super::Device;
use crate::failure::{Failure, Outcome};

/// The flags of a command that can destroy data.
#[derive(Debug, clap::Args)]
pub(super) struct Consent {
    /// Destroy data without asking
    #[arg(long, short)]
    pub yes: bool,
    /// Go ahead on a member of an array, which may damage the array
    #[arg(long)]
    pub force: bool,
}

/// Asks on the terminal whether to go on. `danger` is a sentence without its full stop, such as
/// "this erases disk.img, which holds data". Without a terminal only `yes` lets it pass.
pub fn confirm(danger: &str, yes: bool) -> Outcome {
    const LONGEST_ANSWER: u64 = 256;
    if yes {
        return Ok(());
    }
    if !io::stdin().is_terminal() {
        return Err(Failure::device(format!(
            "{danger}; nothing was changed. Add --yes to go ahead"
        )));
    }
    let mut answer = String::new();
    // A question that cannot be shown or answered is answered with no.
    let _ = write!(io::stderr(), "shingle: {danger}. Go ahead? [y/N] ").and_then(|()| {
        io::stdin()
            .lock()
            .take(LONGEST_ANSWER)
            .read_line(&mut answer)
    });
    if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
        return Ok(());
    }
    Err(Failure::device("cancelled; nothing was changed"))
}

/// Like [`confirm`], but without a terminal this only warns, so that scripts go on working.
pub fn confirm_on_terminal(danger: &str, yes: bool) -> Outcome {
    if yes || !io::stdin().is_terminal() {
        log::warn!("{danger}");
        return Ok(());
    }
    confirm(danger, false)
}

/// Asks once before the drives are erased, unless all are blank.
pub fn confirm_overwrite(devices: &[Device], yes: bool) -> Outcome {
    if yes {
        return Ok(());
    }
    let mut losses = Vec::new();
    for device in devices {
        losses.extend(
            device
                .contents()?
                .map(|contents| format!("{}, which holds {contents}", device.path.display())),
        );
    }
    confirm(
        &format!("this erases {}", losses.join(", and ")),
        losses.is_empty(),
    )
}

impl Device {
    /// The array that the drive belongs to, in words.
    pub fn array_membership(&self) -> Option<String> {
        match shingle_driver::identify(&self.drive) {
            Ok(label) => {
                label.map(|label| format!("a member of the {} array {}", label.scheme, label.uuid))
            }
            Err(DiskError::NewerVersion(_) | DiskError::UnknownFeature { .. }) => {
                Some("a member of an array of a later release".into())
            }
            Err(DiskError::DamagedSuperblock) => {
                Some("a member of an array, with a damaged label".into())
            }
            Err(DiskError::RealmsConverted) => {
                Some("a member of an array, with realms that were converted since".into())
            }
            // What cannot be read is no evidence; it still counts as data and needs confirmation.
            Err(_) => None,
        }
    }

    /// Refuses a drive that is part of an array.
    pub fn refuse_array_member(&self) -> Outcome {
        match self.array_membership() {
            Some(membership) => Err(self.failure(format_args!(
                "it is {membership}, so nothing was changed; add --force if the array may be damaged"
            ))),
            None => Ok(()),
        }
    }
}

impl Consent {
    pub fn check_membership(&self, device: &Device) -> Outcome {
        if self.force {
            Ok(())
        } else {
            device.refuse_array_member()
        }
    }
}
