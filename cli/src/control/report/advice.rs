//! What a report tells its reader to do.

use shingle_driver::{Advice, Health, Status};

use crate::size::format_size;

const REBUILD: &str = "`shingle array rebuild --onto NEW DEV...`";
const RECONNECT: &str =
    "Too many members are gone. Reconnect them and start the array again with all of them.";
const UNREADABLE: &str = "The array's metadata cannot be read.";
const KEEP: &str = "Do not create a new array on these drives.";

/// What the advice depends on besides the array's status.
#[derive(Default)]
pub struct Circumstances {
    /// Whether a process has the array open for writing.
    pub running: bool,
    /// By slot, how many of a member's errors a scrub has followed. These call for nothing.
    pub scrubbed_errors: Vec<u64>,
    /// Why each hot spare that was given up was of no use.
    pub unusable_spares: Vec<String>,
    /// Missing members that are connected but were not named, with their drives.
    pub unlisted: Vec<(usize, String)>,
}

impl Circumstances {
    /// The drives do not say when their errors happened, so any finished scrub counts for all.
    pub fn at_rest(status: &Status) -> Self {
        let members = status.members.iter();
        let scrubbed = members.filter(|_| status.last_scrub.is_some());
        Self {
            scrubbed_errors: scrubbed.map(|member| member.errors).collect(),
            ..Self::default()
        }
    }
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
    let spares = circumstances.unusable_spares.iter();
    steps.extend(spares.map(|cause| format!("Give the server another hot spare: {cause}.")));
    steps
}

/// The warning for an array whose missing members are enough to have run without the others.
pub fn may_be_behind(status: &Status) -> Option<&'static str> {
    status.may_be_behind().then_some(
        "The missing members could have run without these drives, which would then hold older \
         data. If they may have, connect them before anything is written.",
    )
}

fn is_log_3(status: &Status) -> bool {
    status.format >= 3 && status.scheme.name() == "log"
}

/// `None` where the circumstances see to it already.
fn in_words(advice: &Advice, status: &Status, circumstances: &Circumstances) -> Option<String> {
    let lost = || format_size(status.lost_ranges.iter().map(|it| it.end - it.start).sum());
    let halted = status.halted.as_ref().map(ToString::to_string);
    Some(match advice {
        Advice::Reconnect if is_log_3(status) => format!(
            "{RECONNECT} If they are dead, `shingle serve --salvage` reads what is left. {KEEP}"
        ),
        Advice::Reconnect => format!("{RECONNECT} {KEEP}"),
        Advice::Repair if status.state != Health::Failed => format!("Writes fail: {}.", halted?),
        Advice::Repair if is_log_3(status) => {
            format!("{UNREADABLE} `shingle array repair` can write it anew. {KEEP}")
        }
        Advice::Repair => {
            format!("{UNREADABLE} `shingle serve --read-only` names the cause. {KEEP}")
        }
        Advice::Restart => format!(
            "The array has stopped writing ({}). Stop its server, and start it again.",
            halted?
        ),
        Advice::Acknowledge => format!(
            "Some of the last writes before a crash cannot be read, and nothing tells which blocks \
             they were for. So {} of the volume may be old, and fail to read. If a missing drive \
             can be put back, do that before anything is written. Otherwise restore the volume, or \
             accept it as it is with `shingle array acknowledge DEV...` and check its file system.",
            lost()
        ),
        Advice::Trim => "Writes find no room. Trim part of the volume, with `fstrim`.".into(),
        Advice::Restore => format!(
            "{} of the volume are lost. Find the files in the lost ranges, and restore them from a \
             backup.",
            lost()
        ),
        Advice::AwaitRemoval { slot } => {
            format!("Wait until the data of member {slot} has been restored on the other drives.")
        }
        Advice::CatchUp { .. } | Advice::Recover | Advice::FinishReshape
            if circumstances.running =>
        {
            return None;
        }
        Advice::CatchUp { name } => format!(
            "{name} can catch up without being erased: `shingle array rebuild DEV...` or \
             `shingle serve` does it."
        ),
        Advice::Recover => {
            "The array was not closed. `shingle serve` recovers it as it starts.".into()
        }
        Advice::FinishReshape => {
            "Data is still to be moved: repeat the command, or serve the array.".into()
        }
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
    let scrubbed = circumstances.scrubbed_errors.get(slot).copied();
    Some(match advice {
        Advice::Replace { .. } => {
            let bad_zones = || format!("{} of its zones refuse writes", member.bad_zones);
            format!(
                "Member {slot}{serial} is ailing: {}. Swap it while it works, with \
                 `shingle array replace --member {slot} --onto NEW DEV...`.",
                member.ailing.clone().unwrap_or_else(bad_zones)
            )
        }
        Advice::Scrub { .. } if member.errors <= scrubbed.unwrap_or(0) => return None,
        Advice::Scrub { .. } => format!(
            "Member {slot} has had errors. Run `shingle array scrub DEV...`, and replace the \
             drive if the count grows."
        ),
        Advice::FinishRebuild { .. } if circumstances.running => {
            format!("Wait for the rebuild of member {slot}. The volume can be used meanwhile.")
        }
        Advice::FinishRebuild { .. } => format!(
            "Finish the rebuild of member {slot}: `shingle array rebuild DEV...` or \
             `shingle serve` resumes it."
        ),
        Advice::PutBack { .. } if is_log_3(status) && !member.dismissed => {
            format!("Put member {slot}{serial} back, or replace it with {REBUILD}.")
        }
        Advice::PutBack { .. } => format!(
            "Put member {slot}{serial} back before anything is written, or replace it with {REBUILD}."
        ),
        _ => format!("Replace member {slot}{serial} with {REBUILD}."),
    })
}
