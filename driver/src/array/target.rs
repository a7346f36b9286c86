//! The one target that an array moves towards: what it is, and what is to be done next to reach it.

use super::rebuild::target_failed;
use crate::base::error::ManageError;
use crate::base::units::{BLOCK_BYTES, Slot};
use crate::catalog::plan::Plan;
use crate::member::Members;
use crate::member::notes::Identity;
use crate::storage::shape::Shape;
use crate::storage::sheet::Slots;

/// A change for which data is still to be moved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reshaping {
    /// The member that is being emptied or copied. Of several, the first.
    pub leaving: Option<usize>,
    /// The name of the drive that replaces it.
    pub replacement: Option<String>,
    /// How many members the array can lose afterwards.
    pub parity: usize,
    /// The size of the volume afterwards.
    pub capacity_bytes: u64,
    /// The members that have come with the change, and are to stay.
    pub joining: Vec<usize>,
    /// Those whose drives will leave.
    pub departing: Vec<usize>,
    /// Whether it leads back to the drives, size and parity that the array had before.
    pub is_turning_back: bool,
    /// Why no data moves now, if none does.
    pub wait: Option<Wait>,
}

/// What a change waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// [`crate::Array::resume`].
    Paused,
    /// For the member in this slot to be whole again.
    Member(usize),
    /// For the drive that replaces a member, which was not among those given.
    Replacement,
}

/// Stands for one request's target while the array is open. See [`crate::Array::has_reached`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket(u64);

/// Which targets have been reached. One that is amended or called off never is.
#[derive(Default)]
pub(super) struct Tickets {
    last: Ticket,
    /// That of the change under way.
    pub current: Ticket,
    /// Each with the member that must be rebuilt first, if there is one.
    pub reached: Vec<(Ticket, Option<Identity>)>,
}

impl Tickets {
    pub fn issue(&mut self) -> Ticket {
        self.last.0 += 1;
        self.last
    }

    /// Says that the array has another target now.
    pub fn renew(&mut self) -> Ticket {
        self.current = self.issue();
        self.current
    }

    pub fn reach(&mut self, once_whole: Option<Identity>) {
        self.reached.push((self.current, once_whole));
    }
}

/// What the change under way calls for.
pub(super) enum Next {
    Nothing,
    Wait(Wait),
    /// A new drive is gone.
    TurnBack(ManageError),
    Move,
    Copy,
    /// The member that was being copied is gone.
    HandOver,
}

impl Next {
    pub fn of(plan: &Plan, members: &Members) -> Self {
        let is_paused = members.notes(|notes| notes.is_paused());
        if let Some((slot, _)) = members.planned_replacement() {
            return match members.replacement() {
                None => Self::Wait(Wait::Replacement),
                Some(it) if !it.works() => Self::TurnBack(target_failed(&it.drive)),
                _ if members.get(slot).is_none() => Self::HandOver,
                _ if is_paused => Self::Wait(Wait::Paused),
                _ if members.whole(slot).is_none() => Self::Wait(Wait::Member(slot.0)),
                _ => Self::Copy,
            };
        }
        if plan.change().is_none() {
            return Self::Nothing;
        }
        if let Some(Slot(slot)) = joining(plan).iter().find(|&it| members.get(it).is_none()) {
            let gone = || ManageError::TargetFailed(format!("member {slot} is gone"));
            return Self::TurnBack(
                members.slots[slot]
                    .as_deref()
                    .map_or_else(gone, target_failed),
            );
        }
        match needed(plan).iter().find(|&it| members.whole(it).is_none()) {
            _ if is_paused => Self::Wait(Wait::Paused),
            Some(Slot(slot)) => Self::Wait(Wait::Member(slot)),
            None => Self::Move,
        }
    }
}

fn joining(plan: &Plan) -> Slots {
    (plan.newcomers().iter())
        .filter(|&it| !plan.is_leaving(it))
        .collect()
}

fn is_turning_back(plan: &Plan) -> bool {
    plan.turned_back()
        .is_some_and(|back| (back.shape(), back.change()) == (plan.shape(), plan.change()))
}

/// The members that must be whole for a change to begin, go on or end. The way back needs none, since
/// it makes nothing final and relies on no new drive.
pub(super) fn needed(plan: &Plan) -> Slots {
    let shape = plan.shape().filter(|_| !is_turning_back(plan));
    shape.into_iter().flat_map(Shape::staying).collect()
}

impl Reshaping {
    pub(super) fn of(plan: &Plan, members: &Members) -> Option<Self> {
        let wait = match Next::of(plan, members) {
            Next::Nothing => return None,
            Next::Wait(wait) => Some(wait),
            _ => None,
        };
        let numbers = |slots: Slots| slots.iter().map(|slot| slot.0).collect();
        if let Some((Slot(slot), _)) = members.planned_replacement() {
            let replacement = members.replacement();
            return Some(Self {
                leaving: Some(slot),
                replacement: replacement.as_ref().map(|it| it.drive.disk.name.clone()),
                parity: plan.outline.parity,
                capacity_bytes: plan.outline.capacity * BLOCK_BYTES,
                joining: Vec::new(),
                departing: replacement
                    .iter()
                    .filter(|it| it.works())
                    .map(|_| slot)
                    .collect(),
                is_turning_back: false,
                wait,
            });
        }
        let (change, shape) = (plan.change()?, plan.shape()?);
        let is_replacing = change.replaced.is_some_and(|old| shape.leaving.has(old));
        let successor = members.slots.last().filter(|_| is_replacing);
        Some(Self {
            leaving: shape.leaving.iter().next().map(|slot| slot.0),
            replacement: successor.and_then(|member| Some(member.as_ref()?.disk.name.clone())),
            parity: shape.parity,
            capacity_bytes: change.capacity * BLOCK_BYTES,
            joining: numbers(joining(plan)),
            departing: numbers(shape.leaving),
            is_turning_back: is_turning_back(plan),
            wait,
        })
    }

    /// Whether the change itself sees to a slot whose drive is gone, so that no rebuild is wanted.
    pub fn sees_to(&self, slot: usize) -> bool {
        self.joining.contains(&slot) || self.departing.contains(&slot)
    }
}
