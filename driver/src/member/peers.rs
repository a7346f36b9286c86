//! A member's view of the others.

use std::fmt::Debug;
use std::sync::{Arc, Weak};

use super::Member;
use super::device::Device;

/// The array around a member, as far as it decides whether parity can be spared.
#[derive(Debug, Default)]
pub(super) struct Peers {
    parity: usize,
    others: Vec<Weak<Device>>,
}

impl Peers {
    /// Tells each of an array's members about the others.
    pub fn introduce(slots: &[Option<Arc<Member>>], parity: usize) {
        let weak = |other: &Option<Arc<Member>>| {
            other
                .as_ref()
                .map(|it| Arc::downgrade(&it.device))
                .unwrap_or_default()
        };
        for (slot, member) in slots.iter().enumerate() {
            let mut others: Vec<_> = slots.iter().map(weak).collect();
            others.remove(slot);
            if let Some(member) = member {
                *member.health.peers.lock() = Self { parity, others };
            }
        }
    }

    pub fn working(&self) -> Vec<Arc<Device>> {
        let present = self.others.iter().filter_map(Weak::upgrade);
        present.filter(|other| other.failure().is_none()).collect()
    }

    /// Whether parity can stand in for this member without the help of another that ails.
    pub fn can_do_without_reading(&self) -> bool {
        self.covers_all_but(|other| other.health.is_fit())
    }

    pub fn can_stand_in(&self) -> bool {
        self.covers_all_but(|other| !other.known_bad.lock().any())
    }

    /// Whether parity covers this member, and each other one that is not whole and `is_fit`.
    fn covers_all_but(&self, is_fit: impl Fn(&Device) -> bool) -> bool {
        let is_sound =
            |other: Arc<Device>| other.failure().is_none() && other.is_whole() && is_fit(&other);
        let unsound = |other: &&Weak<Device>| !other.upgrade().is_some_and(is_sound);
        self.others.iter().filter(unsound).count() < self.parity
    }
}
