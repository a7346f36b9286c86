//! What a report tells its reader to do.

use std::collections::BTreeSet;
use std::path::Path;

use shingle_driver::{Advice, Health, Status};

use crate::drives::shared_device;
use crate::size::format_size;

const RECONNECT: &str =
    "Too many members are gone. Reconnect them and start the array again with all of them.";
const UNREADABLE: &str = "The array's metadata cannot be read.";
const KEEP: &str = "Do not create a new array on these drives.";

/// What the advice depends on besides the array's status.
#[derive(Default)]
pub struct Circumstances {
    /// Whether a process has the array open for writing.
    pub running: bool,
    /// What the server was given and does without, such as a hot spare, with what to do about it.
    pub shortfalls: Vec<String>,
    /// Missing members that are connected but were not named, with their drives.
    pub unlisted: Vec<(usize, String)>,
}

/// What names this array on a command line. A scan of the machine finds no images.
pub fn arguments_for(status: &Status) -> String {
    let replacement = status
        .reshaping
        .iter()
        .filter_map(|it| it.replacement.as_ref());
    let names = status
        .members
        .iter()
        .filter_map(|it| it.name.as_ref())
        .chain(replacement);
    arguments(&status.uuid.to_string(), names)
}

pub(super) fn arguments<'a>(uuid: &str, drives: impl Iterator<Item = &'a String>) -> String {
    let images = drives.map(Path::new).filter(|it| it.is_file());
    let directories: BTreeSet<_> = images
        .filter_map(|it| Some(std::path::absolute(it).ok()?.parent()?.to_owned()))
        .collect();
    let scans = directories
        .iter()
        .map(|it| format!(" --scan {}", quoted(&it.to_string_lossy())));
    format!("--uuid {uuid}{}", scans.collect::<String>())
}

/// A word as a shell must be given it.
fn quoted(word: &str) -> String {
    if word
        .chars()
        .all(|it| it.is_ascii_alphanumeric() || "/._-+:".contains(it))
    {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// What is worth knowing and calls for nothing.
pub fn notes(status: &Status) -> Vec<String> {
    let slowed = "Writes are slowed down, because cleaning must first make room for them. `fstrim` on the \
volume's file system tells the array what has been deleted, which makes that faster.";
    let slowed = status.is_slowed_by_cleaning.then(|| slowed.into());
    let shared = shared_device(status.members.iter().filter_map(|it| it.name.as_deref()));
    [slowed, on_checksums(status), shared.map(|it| it + ".")]
        .into_iter()
        .flatten()
        .collect()
}

fn on_checksums(status: &Status) -> Option<String> {
    let (used, array) = (
        status.used_bytes.filter(|_| is_elastic(status))?,
        arguments_for(status),
    );
    if status.format == 3 {
        return Some(format!(
            "With format 3, a lost or torn write of some blocks, such as ext4's superblock, can return older \
             data. `shingle array upgrade {array}` is recommended, but earlier releases cannot open its format 4."
        ));
    }
    let percent = (100 * status.old_checksum_bytes)
        .div_ceil(used.max(1))
        .min(100);
    (percent > 0).then(|| format!(
        "{percent}% of the data still has the checksums of format 3. `shingle array scrub --rewrite-checksums {array}` renews them."
    ))
}

/// What needs doing, in sentences.
pub fn next_steps(status: &Status, circumstances: &Circumstances) -> Vec<String> {
    let unlisted = circumstances.unlisted.iter();
    let mut steps: Vec<_> = unlisted
        .map(|(slot, drive)| {
            format!("Member {slot} is {drive} now: list it with the other drives.")
        })
        .collect();
    if status.state != Health::Failed {
        steps.extend(may_be_behind(status).map(String::from));
    }
    let advice = status.advice();
    steps.extend(
        advice
            .iter()
            .filter_map(|advice| in_words(advice, status, circumstances)),
    );
    steps.extend_from_slice(&circumstances.shortfalls);
    steps
}

/// The warning for an array whose missing members are enough to have run without the others.
pub fn may_be_behind(status: &Status) -> Option<&'static str> {
    status.may_be_behind().then_some(
        "The missing members could have run without these drives, which would then hold older \
         data. If they may have, connect them before anything is written.",
    )
}

fn is_elastic(status: &Status) -> bool {
    status.format >= 3 && status.scheme.name() == "log"
}

/// `None` where the circumstances see to it already.
fn in_words(advice: &Advice, status: &Status, circumstances: &Circumstances) -> Option<String> {
    let lost = || format_size(status.lost_ranges.iter().map(|it| it.end - it.start).sum());
    let halted = status.halted.as_ref().map(ToString::to_string);
    let array = arguments_for(status);
    Some(match advice {
        Advice::Reconnect if is_elastic(status) => format!(
            "{RECONNECT} If they are dead, `shingle serve --salvage --socket PATH {array}` reads what is left. {KEEP}"
        ),
        Advice::Reconnect => format!("{RECONNECT} {KEEP}"),
        Advice::Repair if status.state != Health::Failed => format!("Writes fail: {}.", halted?),
        Advice::Repair if is_elastic(status) => {
            format!("{UNREADABLE} `shingle array repair {array}` can write it anew. {KEEP}")
        }
        Advice::Repair => {
            format!(
                "{UNREADABLE} `shingle serve --read-only --socket PATH {array}` names the cause. {KEEP}"
            )
        }
        Advice::Restart => format!(
            "The array has stopped writing ({}). Stop its server, and start it again.",
            halted?
        ),
        Advice::Acknowledge => format!(
            "Some of the last writes before a crash cannot be read, and nothing tells which blocks \
             they were for. So {} of the volume may be old, and fail to read. If a missing drive \
             can be put back, do that before anything is written. Otherwise restore the volume, or \
             accept it as it is with `shingle array acknowledge {array}` and check its file system.",
            lost()
        ),
        Advice::Trim => "Writes find no room. Trim part of the volume, with `fstrim`.".into(),
        Advice::Restore => format!(
            "{} of the volume are lost. Keep its file system mounted, find the files with \
             `shingle array lost {array}`, and restore them from a backup.",
            lost()
        ),
        Advice::AwaitRemoval { slot } => {
            format!("Member {slot} is gone. The change under way restores its data.")
        }
        Advice::CatchUp { .. } | Advice::Recover | Advice::FinishReshape
            if circumstances.running =>
        {
            return None;
        }
        Advice::CatchUp { name } => format!(
            "{name} can catch up without being erased: run `shingle array rebuild {array}`, or serve the array."
        ),
        Advice::Recover => "The array was not closed. It recovers when it is next served.".into(),
        Advice::FinishReshape => format!(
            "Data is still to be moved: run `shingle array resume {array}`, or serve the array."
        ),
        Advice::Resume => format!(
            "The change is paused. `shingle array resume {array}` goes on with it, and \
`shingle array cancel {array}` calls it off."
        ),
        Advice::ReconnectReplacement => format!(
            "The drive that replaces a member is not here. List it with the others, or call the \
replacement off with `shingle array cancel {array}`."
        ),
        Advice::LeaveOut { name } => format!("Leave {name} out of this array."),
        _ => on_member(advice, status, circumstances)?,
    })
}

fn on_member(advice: &Advice, status: &Status, circumstances: &Circumstances) -> Option<String> {
    let (Advice::Replace { slot }
    | Advice::Scrub { slot }
    | Advice::FinishRebuild { slot }
    | Advice::PutBack { slot }
    | Advice::Rebuild { slot }) = *advice
    else {
        return Some(format!("{advice:?}"));
    };
    let is_unlisted = circumstances.unlisted.iter().any(|it| it.0 == slot);
    let member = status.members.get(slot).filter(|_| !is_unlisted)?;
    let serial = member.serial.as_ref().filter(|serial| !serial.is_empty());
    let serial = serial
        .map(|it| format!(" (serial {it})"))
        .unwrap_or_default();
    let array = arguments_for(status);
    let rebuild = format!("`shingle array rebuild --onto NEW {array}`");
    Some(match advice {
        Advice::Replace { .. } => {
            let bad_zones = || format!("{} of its zones refuse writes", member.bad_zones);
            format!(
                "Member {slot}{serial} is ailing: {}. Swap it while it works, with \
                 `shingle array replace --member {slot} --onto NEW {array}`.",
                member.ailing.clone().unwrap_or_else(bad_zones)
            )
        }

        Advice::Scrub { .. } => format!(
            "Member {slot} has had errors. Run `shingle array scrub {array}`, and replace the \
             drive if the count grows."
        ),
        Advice::FinishRebuild { .. } if circumstances.running => {
            format!("Wait for the rebuild of member {slot}. The volume can be used meanwhile.")
        }
        Advice::FinishRebuild { .. } => format!(
            "Finish the rebuild of member {slot}: run `shingle array rebuild {array}`, or serve the array."
        ),
        Advice::PutBack { .. } if is_elastic(status) && !member.dismissed => {
            format!("Put member {slot}{serial} back, or replace it with {rebuild}.")
        }
        Advice::PutBack { .. } => format!(
            "Put member {slot}{serial} back before anything is written, or replace it with {rebuild}."
        ),
        _ => format!("Replace member {slot}{serial} with {rebuild}."),
    })
}
