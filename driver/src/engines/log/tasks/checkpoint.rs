//! Writing the map and the table of segments, and then the root that leads to them.

use std::sync::Arc;

use super::absorb::leaves_in_step;
use super::flush_members;
use crate::base::error::{IoError, IoResult};
use crate::base::frame::Magic;
use crate::base::stats::Purpose;
use crate::base::threads::MutexGuard;
use crate::base::units::{Row, VolumeBlock};
use crate::engines::log::format::blob::{self, Mark, Pointer};
use crate::engines::log::format::manifest::{Manifest, Origin, encode_extents};
use crate::engines::log::format::root::Root;
use crate::engines::log::leaves::load_leaves;
use crate::engines::log::map::Leaf;
use crate::engines::log::segment::{Kind, SegmentId};
use crate::engines::log::segments::{Lane, Stage};
use crate::engines::log::space::Space;
use crate::engines::log::state::{Guard, Phase, State};
use crate::engines::log::store::{IN_SCRATCH, Store};

/// Leaves that one step writes: up to about 4 MiB.
const LEAVES_IN_STEP: usize = 64;

/// What a checkpoint does next.
enum Step {
    /// Makes dirty the leaves of map segments that are to be emptied.
    Gather,
    /// Writes the dirty leaves from this block on, and then the manifest.
    Leaves(VolumeBlock),
    Commit(Commit),
}

struct Commit {
    root: Root,
    ready: Vec<SegmentId>,
    left_out: Vec<SegmentId>,
}

#[derive(Default)]
pub struct Checkpointer(Option<Step>);

impl Checkpointer {
    pub fn is_idle(&self) -> bool {
        self.0.is_none()
    }

    /// Begins a checkpoint, or takes its next step.
    pub fn step(&mut self, store: &Store, state: &mut Guard<'_>) -> IoResult {
        self.0 = match self.0.take() {
            None => {
                condemn_sparse_map(state);
                Some(Step::Gather)
            }
            Some(Step::Gather) if gather(store, state)? => Some(Step::Gather),
            Some(Step::Gather) => Some(Step::Leaves(VolumeBlock(0))),
            Some(Step::Leaves(from)) => {
                let next = match write_leaves(store, state, from)? {
                    Some(reached) => Step::Leaves(reached),
                    None => Step::Commit(write_manifest(store, state)?),
                };
                // Leaves and the manifest are durable before the root that leads to them.
                flush_members(store, state, store.members.data_slots().collect())?;
                Some(next)
            }
            Some(Step::Commit(ready)) => {
                commit(store, state, ready)?;
                None
            }
        };
        Ok(())
    }
}

/// Keeps the map's segments about half full or more.
fn condemn_sparse_map(state: &mut State) {
    let all = || state.segments.narrow(Kind::Map);
    let live: u64 = all().map(|entry| entry.live).sum();
    let is_sparse = all().count() as u64 > (2 * live).div_ceil(state.limits.rows) + 1;
    let closed = all().filter(|entry| is_sparse && entry.stage == Stage::Closed);
    if let Some(emptiest) = closed.min_by_key(|entry| entry.live) {
        state.segments.condemn(emptiest.segment.id);
    }
}

/// Tells whether it made any leaf dirty.
fn gather(store: &Store, state: &mut Guard<'_>) -> IoResult<bool> {
    let any = state
        .segments
        .condemned()
        .any(|entry| entry.segment.kind == Kind::Map);
    if !any || state.map.dirty_count() >= store.limits.dirty_extents {
        return Ok(false);
    }
    let stored = state
        .map
        .leaves_from(VolumeBlock(0))
        .filter_map(|(covers, leaf)| Some((covers.start, leaf.place()?)));
    let to_move = stored.filter(|(_, at)| state.segments.is_condemned(at.segment));
    let (firsts, places): (Vec<_>, Vec<_>) = to_move.take(leaves_in_step(state)).unzip();
    let loaded = load_leaves(store, state, &places)?;
    (firsts.iter()).for_each(|&first| state.absorb(&(first..first), &loaded));
    Ok(!firsts.is_empty())
}

/// Writes some dirty leaves, and tells where to go on. `None` if there were none left.
fn write_leaves(
    store: &Store,
    state: &mut Guard<'_>,
    from: VolumeBlock,
) -> IoResult<Option<VolumeBlock>> {
    let dirty = state
        .map
        .leaves_from(from)
        .filter_map(|(covers, leaf)| match leaf {
            Leaf::Dirty(extents) if !extents.is_empty() => {
                Some(Some((covers.start, extents.clone())))
            }
            Leaf::Stored(at) if at.segment == IN_SCRATCH => Some(
                store
                    .scratch
                    .read_leaf(*at, store.limits.capacity)
                    .map(|it| (covers.start, it.into())),
            ),
            _ => None,
        });
    let dirty: Option<Vec<_>> = dirty.take(LEAVES_IN_STEP).collect();
    let dirty = dirty.ok_or(IoError::Corrupt("map in the temporary file"))?;
    let encoded = MutexGuard::unlocked(state, || {
        let mut encoded = vec![Vec::new(); dirty.len()];
        encoded
            .iter_mut()
            .zip(&dirty)
            .for_each(|(bytes, (_, extents))| encode_extents(bytes, extents));
        encoded
    });
    let mut done = 0;
    while done < dirty.len() {
        let mut room = map_room(store, state, blob::blocks(&encoded[done]))?;
        let fits = |bytes: &&Vec<u8>| {
            room.checked_sub(blob::blocks(bytes))
                .inspect(|left| room = *left)
                .is_some()
        };
        let fitting: Vec<_> = encoded[done..]
            .iter()
            .take_while(fits)
            .map(Vec::as_slice)
            .collect();
        for at in append_blobs(store, state, (blob::LEAF, Mark::default()), &fitting)? {
            state.map.store(dirty[done].0, at);
            done += 1;
        }
    }
    Ok(dirty.last().map(|(first, _)| *first))
}

/// Sets segments aside for clients. They are ready once the next manifest is durable.
fn provide(store: &Store, state: &mut State) -> Vec<SegmentId> {
    if state.phase != Phase::Running {
        return Vec::new();
    }
    let (provisions, segments) = (Space(state).provisions(), &mut state.segments);
    let counts = [(Kind::Data, provisions.data), (Kind::Sync, provisions.sync)];
    let kinds = counts
        .into_iter()
        .flat_map(|(kind, count)| (0..count).map(move |_| kind));
    let add = |kind| {
        segments
            .design(kind, &store.members)
            .map(|it| segments.add(it, None))
    };
    let ready: Vec<_> = kinds.filter_map(add).collect();
    // A sync segment may count for a little more than the one segment that it was given.
    let is_kept = ready.is_empty() || segments.free_soon() + 1 >= store.limits.reserve;
    segments.require(is_kept, "clients were given the reserve");
    ready
}

/// Takes the state of this instant, and writes it.
fn write_manifest(store: &Store, state: &mut Guard<'_>) -> IoResult<Commit> {
    let ready = provide(store, state);
    for at in state.root.manifest.clone() {
        state.segments.debit_blob(at);
    }
    let (segments, left_out) = {
        let generation = state.root.generation + 1;
        state.segments.list(generation)
    };
    let State {
        map,
        segments: table,
        ..
    } = &mut **state;
    table.check();
    map.check_counts(table);
    state.check()?;
    let leaves = state.map.leaves_from(VolumeBlock(0));
    let retired = state.segments.retired.iter().copied();
    let mut manifest = Manifest {
        origin: Origin::now(&store.members),
        next_segment: state.segments.next_id,
        next_serial: state.next_serial,
        segments,
        retired: retired
            .filter(|it| Some(it.slot()) != state.segments.handed_over)
            .collect(),
        needs_audit: state.schedule.audits.is_owed(),
        leaves: leaves
            .filter_map(|(covers, leaf)| Some((covers.start, leaf.place()?)))
            .collect(),
        ..Manifest::default()
    };
    state.map.record_losses(&mut manifest);
    let pending = state.map.pending();
    state.schedule.checkpoints.begin();
    (state.schedule.new_rows, state.schedule.new_extents) = (0, 0);
    let bytes = MutexGuard::unlocked(state, move || manifest.encode(&pending));
    // A repair takes any whole manifest, so what it points to is durable before it is.
    flush_members(store, state, store.members.data_slots().collect())?;

    let mut root = state.root.next(&store.members, store.salt);
    let (mut rest, mut mark) = (&bytes[..], Mark::of_manifest(&bytes));
    while !rest.is_empty() {
        let room = (map_room(store, state, 1)? * blob::PAYLOAD) as usize;
        let run = &rest[..room.min(rest.len())];
        for at in append_blobs(store, state, (blob::MANIFEST, mark), &[run])? {
            mark.index += at.blocks;
            root.manifest.push(at);
            root.homes.extend(state.segments.pin(at.segment));
            rest = &rest[run.len()..];
        }
    }
    Ok(Commit {
        root,
        ready,
        left_out,
    })
}

fn commit(
    store: &Store,
    state: &mut Guard<'_>,
    Commit {
        root,
        ready,
        left_out,
    }: Commit,
) -> IoResult {
    MutexGuard::unlocked(state, || root.write(&store.members))?;
    state.root = root;
    ready
        .into_iter()
        .for_each(|id| state.segments.make_ready(id));
    for id in left_out {
        state.segments.release(id);
        store.forget(id);
    }
    state.segments.reclaim();
    state.schedule.checkpoints.finish();
    Ok(())
}

/// Has a map segment open with all its copies and room for `blocks`, and tells how much room.
fn map_room(store: &Store, state: &mut State, blocks: u64) -> IoResult<u64> {
    if let Some(entry) = state.segments.open_in(Lane::Map) {
        let room = store.limits.rows - entry.rows;
        if room >= blocks && entry.segment.is_whole(&store.members) {
            return Ok(room);
        }
        state.segments.close(entry.segment.id);
    }
    store.members.check()?;
    let segment = loop {
        if let Some(segment) = state.segments.design(Kind::Map, &store.members) {
            break segment;
        }
        // The map needs fewer copies on an array that has lost a member.
        let worst = state.segments.worst_member(&store.members);
        (state.segments).do_without(&store.members, worst.ok_or(IoError::NoSpace)?);
    };
    state.segments.add(segment, Some(Lane::Map));
    Ok(store.limits.rows)
}

/// Appends blobs to the open map segment, and tells where each lies. If a zone refuses them,
/// it tells of none.
fn append_blobs(
    store: &Store,
    state: &mut Guard<'_>,
    (magic, mut mark): (Magic, Mark),
    blobs: &[&[u8]],
) -> IoResult<Vec<Pointer>> {
    (mark.array, mark.generation) = (store.array, (state.root.generation + 1).into());
    let (segment, first): (Arc<_>, _) = state
        .segments
        .begin_append(Lane::Map)
        .ok_or(IoError::NoSpace)?;
    let (mut places, mut end) = (Vec::new(), first);
    let answers = MutexGuard::unlocked(state, || {
        let mut rows = Vec::new();
        for bytes in blobs {
            blob::seal(&mut rows, (magic, mark), &segment, end, bytes);
            places.push(Pointer {
                segment: segment.id,
                row: end.0 as u32,
                blocks: blob::blocks(bytes) as u32,
            });
            end = end + blob::blocks(bytes);
        }
        store.append_columns(&segment, first, |_| (&rows, Purpose::Metadata))
    })?;
    for column in answers.refused.iter() {
        state
            .segments
            .zone_failed(&store.members, &segment, column, first);
        places.clear();
    }
    places
        .iter()
        .for_each(|&at| _ = state.segments.credit_blob(at));
    state.segments.end_append(segment.id, end);
    if places.is_empty() && first == Row(0) {
        state.segments.discard(segment);
    }
    Ok(places)
}
