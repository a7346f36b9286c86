//! Getting chunks from the drives in few commands, and checking every block.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rangemap::RangeSet;

use super::append::solve_into;
use super::checksums::mismatches;
use super::{Found, Scanner, Store, Stripe};
use crate::base::error::{IoError, IoResult};
use crate::base::marks::{Branch, reached};
use crate::base::threads::uptime;
use crate::base::units::{Address, BLOCK_SIZE, Row, length};
use crate::engines::log::extent::Chunk;
use crate::engines::log::format::{filler, header};
use crate::engines::log::segment::{Columns, Effort, MOST_HEIGHT, Segment, StripeAt, Zone};
use crate::engines::log::version::Version;
use crate::member::{BadBlocks, Fault};

/// Rows between two that are wanted, which are read too rather than sending another command.
const GAP_ROWS: u64 = 32;
/// About what memory takes to copy a byte.
const COPY_TIME: Duration = Duration::from_nanos(2);

/// Where a chunk lies.
pub struct Origin {
    pub segment: Arc<Segment>,
    /// That of its stripe.
    pub height: u64,
    /// Whether a power cut tore the stripe. Only write pointers then show which blocks are stale.
    pub is_torn: bool,
    /// Whether another stripe follows it in the segment.
    pub is_followed: bool,
    pub chunk: Chunk,
}

/// A chunk, and where its blocks are to go.
pub struct Request<'a> {
    segment: Arc<Segment>,
    height: u64,
    is_torn: bool,
    chunk: Chunk,
    out: &'a mut [u8],
    checksums: Option<Arc<[u32]>>,
    /// The columns that are read for it: its own, or enough others to restore that.
    sources: Columns,
    /// The column whose header is read for the checksums.
    header: Option<usize>,
    /// The row of the next stripe's header, if that is read for them instead.
    below: Option<Row>,
    /// Whether a command has read it straight into `out`.
    is_in_place: bool,
    /// Whether its column gave blocks that are not right. Unlike bad sectors, those cost no time.
    is_wrong: bool,
}

impl<'a> Request<'a> {
    pub fn new(origin: Origin, out: &'a mut [u8]) -> Self {
        let (chunk, next) = (&origin.chunk, origin.chunk.stripe + 1 + origin.height);
        let has_them = origin.is_followed
            && origin.height == MOST_HEIGHT
            && origin.segment.version == Version::Fourth;
        Self {
            below: (has_them && next - chunk.rows().end < chunk.offset).then_some(next),
            segment: origin.segment,
            height: origin.height,
            is_torn: origin.is_torn,
            chunk: origin.chunk,
            out,
            checksums: None,
            sources: Columns::NONE,
            header: None,
            is_in_place: false,
            is_wrong: false,
        }
    }
}

/// What a read has come across.
pub enum Damage<'a> {
    /// A stripe whose bad blocks are to be charged to their members.
    Met(&'a Segment, &'a Stripe),
    /// One that parity has made good, and that should be moved.
    Restored(StripeAt),
}

type Report<'a> = &'a dyn Fn(Damage<'_>);

/// One read command.
struct Span<'a> {
    zone: Zone,
    rows: Range<Row>,
    data: Vec<u8>,
    /// If it serves one request and has nothing else in it: that request, and later its buffer.
    only: Option<(usize, &'a mut [u8])>,
    bad: Result<BadBlocks, Fault>,
}

/// Commands in order of zone and row.
struct Spans<'a>(Vec<Span<'a>>);

pub fn fetch(
    store: &Store,
    requests: &mut [Request<'_>],
    effort: Effort,
    report: Report<'_>,
) -> IoResult {
    let mut spans = plan_reads(store, requests);
    let mut by_member: Vec<_> = spans
        .0
        .chunk_by_mut(|a, b| a.zone.slot == b.zone.slot)
        .collect();
    store.members.run(&mut by_member, |spans| {
        for span in spans.iter_mut() {
            let buffer = if let Some((_, out)) = &mut span.only {
                out
            } else {
                span.data = store.unit.zeroed(length(&span.rows));
                &mut span.data[..]
            };
            if let Some(column) = span.zone.on(&store.members) {
                let copied_at = uptime() + COPY_TIME * buffer.len() as u32;
                span.bad = column.read(span.rows.start, buffer, effort);
                store.pace.note(uptime().saturating_sub(copied_at));
            }
        }
    });
    for span in &mut spans.0 {
        if let Some((index, out)) = span.only.take() {
            requests[index].out = out;
            requests[index].is_in_place = span.bad.as_ref().is_ok_and(Vec::is_empty);
        }
    }
    let has_bad_blocks = |span: &Span<'_>| span.bad.as_ref().is_ok_and(|bad| !bad.is_empty());
    if effort == Effort::Once && spans.0.iter().any(has_bad_blocks) {
        return Err(IoError::unrecoverable(requests[0].chunk.blocks.start));
    }
    let mut failed = BTreeMap::<_, Vec<_>>::new();
    for request in requests {
        if take_from_below(store, request, &spans).is_none() {
            reached(Branch::OwnHeaderReadAfterAll);
            request.sources = Columns::NONE;
            fetch(store, std::slice::from_mut(request), effort, report)?;
        } else if request.is_torn || complete(store, request, &spans).is_none() {
            let stripe = (request.segment.id, request.chunk.stripe);
            failed.entry(stripe).or_default().push(request);
        }
    }
    failed
        .values_mut()
        .try_for_each(|requests| rescue(store, requests, report))
}

fn plan_reads<'a>(store: &Store, requests: &mut [Request<'a>]) -> Spans<'a> {
    let (mut wanted, is_slow) = (Vec::with_capacity(requests.len()), store.is_slow());
    for (index, request) in requests.iter_mut().enumerate() {
        choose_sources(store, request);
        for column in request.sources.iter() {
            let mut rows = request.chunk.rows();
            // A stream that skipped a header would risk a turn of the disk.
            let with_header =
                request.header == Some(column) || (is_slow && request.chunk.offset == 0);
            if with_header {
                rows.start = request.chunk.stripe;
            }
            rows.end = request.below.map_or(rows.end, |row| row + 1);
            let is_plain =
                column == request.chunk.column && !with_header && request.below.is_none();
            wanted.push((
                request.segment.zones[column],
                rows,
                is_plain.then_some(index),
            ));
        }
    }
    wanted.sort_unstable_by_key(|(zone, rows, _)| (*zone, rows.start));
    wanted.dedup_by(|next, last| {
        let joins = next.0 == last.0 && next.1.start <= last.1.end + GAP_ROWS;
        if joins {
            (last.1.end, last.2) = (last.1.end.max(next.1.end), None);
        }
        joins
    });
    let span = |(zone, rows, only): (_, _, Option<usize>)| Span {
        zone,
        rows,
        data: Vec::new(),
        only: only.map(|index| (index, std::mem::take(&mut requests[index].out))),
        bad: Err(Fault),
    };
    Spans(wanted.into_iter().map(span).collect())
}

fn choose_sources(store: &Store, request: &mut Request<'_>) {
    let (segment, own) = (&*request.segment, request.chunk.column);
    let is_held = |&column: &usize| segment.column(&store.members, column).is_some();
    // A member that ails or stalls is read only if the others are too few to stand in.
    let is_fit = |&column: &usize| {
        let held = segment.column(&store.members, column);
        held.is_some_and(|held| held.member.health.is_fit())
    };
    let are_enough = || (0..segment.width()).filter(is_fit).count() >= segment.data_columns();
    let is_source = |column: &usize| is_fit(column) || (is_held(column) && !are_enough());
    if is_source(&own) {
        request.sources.add(own);
    } else {
        let others = (0..segment.width())
            .filter(is_source)
            .take(segment.data_columns());
        others.for_each(|column| request.sources.add(column));
    }
    request.checksums = store.checksums.get(segment, request.chunk.stripe, own);
    request
        .below
        .take_if(|_| request.checksums.is_some() || !request.sources.has(own));
    if request.checksums.is_none() && request.below.is_none() {
        let copies = header::copies(segment.width(), segment.parity.into());
        let mut carriers = (0..copies).map(|after| (own + after) % segment.width());
        request.header = carriers.find(|&column| request.sources.has(column));
    }
}

/// Gives a request its checksums, if it has read the next header for them. Fails if that lacks them.
fn take_from_below(store: &Store, request: &mut Request<'_>, spans: &Spans<'_>) -> Option<()> {
    let Some(row) = request.below.take() else {
        return Some(());
    };
    let site = store.site(&request.segment, request.chunk.stripe, request.chunk.column);
    let block = spans.find(store, site.segment.zones[site.column], &row.span(1))?;
    let checksums = store.checksums_from_below(block, site)?;
    reached(Branch::ChecksumsFromBelow);
    store.checksums.keep_column(site, &checksums);
    request.checksums = Some(checksums);
    Some(())
}

/// Fills in a request from what was read, if all that it needs is there and right.
fn complete(store: &Store, request: &mut Request<'_>, spans: &Spans<'_>) -> Option<()> {
    let (segment, chunk) = (&*request.segment, &request.chunk);
    let read = |column: usize, rows| spans.find(store, segment.zones[column], &rows);
    let header = |column: usize| {
        let block = read(column, chunk.stripe.span(1))?;
        Some(store.summary_in(block, store.site(segment, chunk.stripe, column)))
    };
    if let Some(column) = request.header {
        let summary = header(column)?;
        request.is_wrong = summary.is_none();
        let summary = summary?;
        store.checksums.keep(segment, chunk.stripe, &summary);
        request.checksums = Some(summary.parts[chunk.column].as_ref()?.checksums.clone());
    }
    // A header that came along and is stale speaks against the blocks below it.
    let mut others = request
        .sources
        .iter()
        .filter(|&it| Some(it) != request.header);
    request.is_wrong = others.any(|column| header(column).is_some_and(|it| it.is_none()));
    (!request.is_wrong).then_some(())?;
    if !request.sources.has(chunk.column) {
        (request.sources.count() == segment.data_columns()).then_some(())?;
        let source = |column| {
            if !request.sources.has(column) {
                return Some(None);
            }
            // Two fillers cancel out, and what is left may match the checksum.
            let rows = read(column, chunk.rows())?;
            (!rows.chunks(BLOCK_SIZE).any(filler::is)).then_some(Some(rows))
        };
        let known: Vec<_> = (0..segment.width()).map(source).collect::<Option<_>>()?;
        let unknown = (0..segment.width()).filter(|&column| known[column].is_none());
        let mut results: Vec<_> = unknown
            .map(|column| (column, store.unit.zeroed(length(&chunk.blocks))))
            .collect();
        solve_into(
            segment,
            &known,
            &mut results
                .iter_mut()
                .map(|(_, rows)| &mut rows[..])
                .collect::<Vec<_>>(),
        );
        request.out.copy_from_slice(
            &results
                .iter()
                .find(|(column, _)| *column == chunk.column)?
                .1,
        );
    } else if !request.is_in_place {
        request
            .out
            .copy_from_slice(read(chunk.column, chunk.rows())?);
    }
    let checksums = request.checksums.as_ref()?;
    let found = segment.checksums(store.unit, (chunk.column, chunk.rows().start), request.out);
    request.is_wrong = mismatches(checksums, chunk.offset, found).next().is_some();
    (!request.is_wrong).then_some(())
}

/// Serves requests for one stripe from all its columns: first without those that have
/// just failed, which may be slow to fail again, and then with them.
fn rescue(store: &Store, requests: &mut [&mut Request<'_>], report: Report<'_>) -> IoResult {
    let (segment, row) = (requests[0].segment.clone(), requests[0].chunk.stripe);
    let (height, is_torn) = (requests[0].height, requests[0].is_torn);
    let scan = |avoided, wanted: &[Range<Row>]| {
        let mut unneeded = RangeSet::from_iter([(row + 1).span(height)]);
        wanted.iter().for_each(|rows| unneeded.remove(rows.clone()));
        let mut scanner = Scanner::new(row.span(1 + height));
        scanner.avoid(avoided);
        scanner.pass_over(unneeded);
        if is_torn {
            scanner.expect_tears(store, &segment);
        }
        scanner.fill(store, &segment, u64::MAX)?;
        let Some(Found::Stripe(stripe)) = scanner.next(store, &segment)? else {
            return IoResult::Ok(None);
        };
        report(Damage::Met(&segment, &stripe));
        Ok(Some((scanner, stripe)))
    };
    let first_lost = |found: &Option<(Scanner, Stripe)>| {
        let mut all = requests
            .iter()
            .map(|it| &it.chunk)
            .flat_map(|chunk| (0..length(&chunk.blocks)).map(move |index| (chunk, index)));
        all.find(|(chunk, index)| is_lost(found.as_ref().map(|it| &it.1), height, chunk, *index))
    };
    let mut avoided = Columns::NONE;
    let failed = requests.iter().filter(|it| !it.is_wrong && !it.is_torn);
    failed.for_each(|request| avoided.add(request.chunk.column));
    let wanted: Vec<_> = requests.iter().map(|it| it.chunk.rows()).collect();
    let mut found = scan(avoided, &wanted)?;
    if let Some((chunk, index)) = first_lost(&found).filter(|_| avoided != Columns::NONE) {
        avoided = Columns::NONE;
        // One lost block fails the read, so the others are tried again only if this one is sound.
        found = scan(avoided, &[(chunk.rows().start + index).span(1)])?;
        if is_lost(found.as_ref().map(|it| &it.1), height, chunk, index) {
            return Err(IoError::unrecoverable(chunk.blocks.start + index));
        } else if first_lost(&found).is_some() {
            found = scan(avoided, &wanted)?;
        }
    }
    let lost = first_lost(&found).map(|(chunk, index)| chunk.blocks.start + index);
    let (None, Some((scanner, stripe))) = (lost, found) else {
        return Err(IoError::unrecoverable(lost.unwrap_or_default()));
    };
    for Request { out, chunk, .. } in requests {
        out.copy_from_slice(scanner.rows(store.unit, chunk.column, &chunk.rows()));
    }
    reached(Branch::ReadRestored);
    // A timeout says nothing of any one block.
    let has_bad_blocks = |column| {
        let held = segment.column(&store.members, column);
        held.is_some_and(|it| !it.member.health.is_stalled())
    };
    if avoided.iter().any(has_bad_blocks) || stripe.errors() > 0 {
        report(Damage::Restored((segment.id, row)));
    }
    Ok(())
}

/// Whether a scan has failed to give one block of a chunk.
fn is_lost(found: Option<&Stripe>, height: u64, chunk: &Chunk, index: u64) -> bool {
    found.is_none_or(|it| {
        it.summary.height != height || it.is_lost(chunk.column, chunk.offset + index)
    })
}

impl Spans<'_> {
    /// Some rows, unless one of them was not read or could not be.
    fn find(&self, store: &Store, zone: Zone, rows: &Range<Row>) -> Option<&[u8]> {
        let after = self
            .0
            .partition_point(|span| (span.zone, span.rows.start) <= (zone, rows.start));
        let span = Some(&self.0[after.checked_sub(1)?]).filter(|span| span.zone == zone)?;
        let wanted = rows.start - span.rows.start..rows.end - span.rows.start;
        let is_read = !span
            .bad
            .as_ref()
            .ok()?
            .iter()
            .any(|bad| wanted.contains(bad));
        span.data
            .get(store.unit.at(wanted.start, length(rows)))
            .filter(|_| is_read)
    }
}
