//! Opening, recovering and closing the engine.

use std::sync::Arc;

use super::format::blob;
use super::format::root::Root;
use super::load::load;
use super::plan::LogPlan;
use super::segment::{Kind, Segment};
use super::tail::Tail;
use super::{Core, Guard, Phase, State};
use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::threads::Mutex;
use crate::member::{Member, Members};

/// The newest root. A member whose own is older than any power cut explains is dropped.
fn newest_root(members: &Members, plan: &LogPlan) -> IoResult<Root> {
    let newest = |(member, copies): (_, Vec<Option<Root>>)| {
        Some((
            member,
            copies
                .into_iter()
                .flatten()
                .max_by_key(|root| root.generation)?,
        ))
    };
    let roots: Vec<_> = Root::read_all(members, plan.salt)
        .into_iter()
        .filter_map(newest)
        .collect();
    let newest = roots
        .iter()
        .map(|(_, root)| root)
        .max_by_key(|root| root.generation);
    let newest = newest.ok_or(IoError::Corrupt("root"))?;
    for (member, own) in &roots {
        let is_old = own.generation + 1 < newest.generation && member.is_whole();
        if is_old && members.lost() < members.outline.parity {
            reached(Branch::OldCopyDropped);
            member.fail("it has missed writes, so it may be an old copy of the member");
        }
    }
    Ok(newest.clone())
}

impl Core {
    pub fn open(members: &Arc<Members>, plan: &LogPlan) -> IoResult<Self> {
        Self::at(members, plan, newest_root(members, plan)?)
    }

    /// Opens from a root. The default one gives an engine that holds nothing.
    pub fn at(members: &Arc<Members>, plan: &LogPlan, root: Root) -> IoResult<Self> {
        members
            .working()
            .for_each(|(_, member)| member.tolerate_short_zones());
        let limits = plan.limits(&members.outline, &plan.shape);
        let read = |home: &Segment, at| blob::read(members, home, at, blob::MANIFEST, false).bytes;
        let loaded = load(&members.superblock().seats, &limits, root, &read);
        let loaded = loaded.ok_or(IoError::Corrupt("manifest"))?;
        let core = Self {
            members: members.clone(),
            plan: plan.clone(),
            limits,
            unit: members.unit,
            array: members.superblock().array,
            lost_at_open: members.lost(),
            state: Mutex::new(loaded.state),
            signals: <_>::default(),
            checksums: <_>::default(),
            pace: <_>::default(),
            policies: <_>::default(),
            met_damage: false.into(),
            scrubber: Mutex::default(),
            rebuilder: Mutex::default(),
            reshaper: Mutex::default(),
        };
        let (mut tail, mut ends) = (Tail::default(), Vec::new());
        for (segment, row) in loaded.growing {
            let end = tail.read_on(&core, &segment, row)?;
            ends.push((segment.id, end));
            // Nothing tells how much of that a member has that is not here.
            for column in (0..segment.width()).filter(|_| end > row) {
                segment.set_absent(column, segment.column(members, column).is_none());
            }
        }
        let mut state = core.state.lock();
        tail.apply(&mut state);
        ends.into_iter()
            .for_each(|(id, end)| state.segments.end_append(id, end));
        state.segments.close_all(|_| true);
        if members.outline.prefilled && state.root.generation == 0 {
            core.prefill(&mut state)?;
        }
        if loaded.has_joined_losses {
            core.split_joined_losses(&mut state)?;
        }
        // Whatever is pending may hide blocks that still count as live.
        let hidden = if state.map.pending_count() > 0 {
            limits.capacity
        } else {
            0
        };
        state.agenda.count_replaced(hidden);
        drop(state);
        Ok(core)
    }

    /// Makes whole what opening found, and commits nothing. Gives `false` if a member has failed
    /// since opening that a torn stripe may have needed.
    pub fn begin_recovery(&self) -> IoResult<bool> {
        // The root may have reached only one member, and what it frees is about to be used.
        if self.damaged_roots() > 0 {
            let root = self.state.lock().root.clone();
            root.write(&self.members)?;
        }
        let state = &mut self.state.lock();
        let was_whole = state.torn.is_empty();
        self.copy_torn(state)?;
        // If bad zones left no room, their drive goes now. After the checkpoint, a torn block that
        // needs it could no longer go back to its flushed value.
        let worst = state.segments.worst_member(&self.members);
        if let Some(slot) = worst.filter(|_| !state.torn.is_empty()) {
            state.segments.do_without(&self.members, slot);
        }
        Ok(was_whole || self.members.lost() <= self.lost_at_open)
    }

    /// Makes durable what opening found.
    pub fn finish_recovery(&self) -> IoResult {
        let state = &mut self.state.lock();
        state.phase = Phase::Running;
        self.checkpoint(state)?;
        // What is still torn lacks its redundancy, so it goes before any client's write.
        self.wait_if_room(state, |state| state.torn.is_empty())
            .map(drop)
    }

    /// Copies the torn stripes as far as there is room. The rest are left to cleaning.
    pub fn copy_torn(&self, state: &mut Guard<'_>) -> IoResult {
        state.phase = Phase::Recovering;
        if !self.wait_if_room(state, |state| state.torn.is_empty())? {
            reached(Branch::NoRoomForTorn);
            state.agenda.forget_lack_of_room();
        }
        for at in state.torn.clone() {
            state.damaged.insert(at);
            state.segments.condemn(at.0);
        }
        Ok(())
    }

    /// The generation of the newest root on a drive, or 0.
    pub fn generation_on(&self, member: &Member) -> u64 {
        let roots = Root::read(member, self.limits.rows + 1, self.plan.salt);
        let generations = roots.into_iter().flatten().map(|root| root.generation);
        generations.max().unwrap_or(0)
    }

    /// Counts the copies of the root that are bad or old.
    pub fn damaged_roots(&self) -> u64 {
        let generation = self.state.lock().root.generation;
        let is_current = |root: &Root| root.generation >= generation;
        let roots = Root::read_all(&self.members, self.plan.salt);
        (roots.iter().flat_map(|(_, copies)| copies))
            .filter(|root| !root.as_ref().is_some_and(is_current))
            .count() as u64
    }

    /// Writes out everything, and leaves a checkpoint after which there is nothing to read on.
    /// What finds no room stays in the buffers, as [`Self::unwritten`].
    pub fn close(&self) -> IoResult {
        let state = &mut self.state.lock();
        state.buffers.seal_all();
        self.wait_if_room(state, |state| state.buffers.blocks() == 0)?;
        state.phase = Phase::Closing;
        let State { agenda, map, .. } = &mut **state;
        agenda.absorb_if_cheap(&self.limits, map);
        self.wait_until(state, State::is_between_chores)?;
        state
            .segments
            .close_all(|entry| entry.segment.kind != Kind::Map);
        self.checkpoint(state)
    }
}
