//! What an operator should do about an array, as data that a program can act on.

use super::status::{Health, MemberState, MemberStatus, RejectionKind, Status};
use super::target::Wait;
use crate::base::error::IoError;
use crate::catalog::scheme::Scheme;

/// One thing that needs doing. [`Status::advice`] lists them, the most urgent first.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// Too many members are gone: connect them, and open the array again.
    Reconnect,
    /// The metadata cannot be read or contradicts itself: close the array, and
    /// [repair](crate::Array::plan_repair) it.
    Repair,
    /// It has stopped writing: close it, and open it again.
    Restart,
    /// Flushed writes may be missing: [acknowledge](crate::Array::acknowledge_missing_writes) that,
    /// or overwrite the lost ranges.
    Acknowledge,
    /// Writes find no room: [trim](crate::Array::zero) part of the volume.
    Trim,
    /// Overwrite the lost ranges from a backup.
    Restore,
    /// The member ails, or its bad zones leave no room: [replace](crate::Array::begin_replace) it.
    Replace {
        /// Its number.
        slot: usize,
    },
    /// The member has had errors since the last [scrub](crate::Array::scrub): do another.
    Scrub {
        /// Its number.
        slot: usize,
    },
    /// Connect the member's drive again, or [rebuild](crate::Array::begin_rebuild) onto another.
    PutBack {
        /// Its number.
        slot: usize,
    },
    /// The member cannot come back: [rebuild](crate::Array::begin_rebuild) onto another drive.
    Rebuild {
        /// Its number.
        slot: usize,
    },
    /// Let the member's [rebuild](crate::Array::rebuild) finish.
    FinishRebuild {
        /// Its number.
        slot: usize,
    },
    /// The member is gone, and the change under way sees to that: let the data be [moved](crate::Array::reshape).
    AwaitRemoval {
        /// Its number.
        slot: usize,
    },
    /// A drive that was away can [rejoin](crate::Array::rejoin).
    CatchUp {
        /// Its name.
        name: String,
    },
    /// The array was not closed: open it for writing.
    Recover,
    /// Let the [change of shape](crate::Array::reshape) finish.
    FinishReshape,
    /// The change is paused: [resume](crate::Array::resume) it, or [cancel](crate::Array::cancel) it.
    Resume,
    /// Open the array with the drive that replaces a member, or [cancel](crate::Array::cancel) that.
    ReconnectReplacement,
    /// The drive belongs to another array.
    LeaveOut {
        /// Its name.
        name: String,
    },
}

impl MemberState {
    /// Whether a member in this state has a drive that takes commands.
    pub fn works(self) -> bool {
        matches!(self, Self::Active | Self::Rebuilding)
    }
}

impl Status {
    /// The slots that a rebuild can fill. The change under way may see to others.
    pub fn vacancies(&self) -> Vec<usize> {
        let empty = self.members.iter().filter(|member| !member.state.works());
        empty
            .map(|member| member.slot)
            .filter(|&slot| !self.is_seen_to(slot))
            .collect()
    }

    fn is_seen_to(&self, slot: usize) -> bool {
        self.reshaping.as_ref().is_some_and(|it| it.sees_to(slot))
    }

    /// Whether the missing members are enough to have run without the others, whose data would then
    /// be old. Only an operator can know. If they may have, connect them before anything is written.
    pub fn may_be_behind(&self) -> bool {
        let members = || self.members.iter().filter(|member| !member.cache);
        let missing = members().filter(|member| member.state == MemberState::Missing);
        missing.count() + self.parity >= members().count()
    }

    /// What needs doing. It is empty for a sound array.
    pub fn advice(&self) -> Vec<Advice> {
        if self.state == Health::Failed {
            let lost = (self.members.iter()).filter(|it| it.state != MemberState::Active);
            let are_too_many = lost.count() > self.parity;
            return vec![if are_too_many {
                Advice::Reconnect
            } else {
                Advice::Repair
            }];
        }
        let mut all = Vec::new();
        all.extend(self.halted.as_ref().map(|cause| match cause {
            IoError::Inconsistent(_) => Advice::Repair,
            _ => Advice::Restart,
        }));
        if self.may_miss_writes {
            all.push(Advice::Acknowledge);
        } else if !self.lost_ranges.is_empty() {
            all.push(Advice::Restore);
        }
        all.extend(self.members.iter().filter_map(|it| self.advice_on(it)));
        all.extend(self.is_out_of_room.then_some(Advice::Trim));
        let returned = self.rejected.iter().filter(|drive| drive.can_rejoin);
        all.extend(returned.map(|it| Advice::CatchUp {
            name: it.name.clone(),
        }));
        all.extend(self.needs_recovery.then_some(Advice::Recover));
        all.extend(
            self.reshaping
                .as_ref()
                .and_then(|change| match change.wait {
                    None => Some(Advice::FinishReshape),
                    Some(Wait::Paused) => Some(Advice::Resume),
                    Some(Wait::Replacement) => Some(Advice::ReconnectReplacement),
                    Some(Wait::Member(_)) => None,
                }),
        );
        let foreign = (self.rejected.iter()).filter(|it| it.kind == RejectionKind::Foreign);
        all.extend(foreign.map(|it| Advice::LeaveOut {
            name: it.name.clone(),
        }));
        all
    }

    fn advice_on(&self, member: &MemberStatus) -> Option<Advice> {
        let slot = member.slot;
        let is_departing = (self.reshaping.as_ref()).is_some_and(|it| it.departing.contains(&slot));
        let can_catch_up = self.format >= 3 && self.scheme == Scheme::LOG && !member.dismissed;
        let takes_room = self.is_out_of_room && member.bad_zones > 0;
        Some(match member.state {
            MemberState::Active if is_departing => return None,
            MemberState::Active if member.ailing.is_some() || takes_room => {
                Advice::Replace { slot }
            }
            MemberState::Active => member
                .has_unscrubbed_errors
                .then_some(Advice::Scrub { slot })?,
            MemberState::Rebuilding => Advice::FinishRebuild { slot },
            _ if self.is_seen_to(slot) => Advice::AwaitRemoval { slot },
            state if can_catch_up || state == MemberState::Missing => Advice::PutBack { slot },
            _ => Advice::Rebuild { slot },
        })
    }
}
