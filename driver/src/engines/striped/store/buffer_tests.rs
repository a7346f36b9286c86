//! The buffer's choices, held against the figures of the FT-RAID paper.

use super::*;

const BAND: u64 = 100;

/// Fills slots from `first` on with new blocks of the given home bands.
fn fill(buffer: &mut Buffer, first: BufferSlot, groups: &[(u64, u64)]) {
    let homes = groups
        .iter()
        .flat_map(|&(band, count)| (0..count).map(move |_| band));
    for (band, slot) in homes.zip(first.0..) {
        buffer
            .put(MemberBlock(band * BAND + u64::from(slot)), BufferSlot(slot))
            .unwrap();
    }
}

fn homes(entries: &[Entry]) -> Vec<u64> {
    entries.iter().map(|(block, _)| block.0 / BAND).collect()
}

#[test]
fn ft_gc_is_figure_6_of_the_ft_raid_paper() {
    let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
    fill(&mut buffer, BufferSlot(0), &[(2, 3), (1, 6), (3, 1)]);
    assert_eq!(homes(&buffer.ft_gc()), [1, 1, 1, 1, 1, 1, 3]);
}

#[test]
fn ft_gc_splits_a_group_larger_than_a_lower_band() {
    let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
    fill(&mut buffer, BufferSlot(0), &[(1, 9), (3, 1)]);
    assert_eq!(homes(&buffer.ft_gc()), [1; 8]);
}

#[test]
fn shingled_gc_is_figure_7_of_the_ft_raid_paper() {
    // Bands 1, 2, 3, 4 and 6 have 8, 14, 7, 6 and 4 blocks, and band 2's lie in C, D and E.
    let lower: [&[(u64, u64)]; 5] = [
        &[(1, 8)],
        &[(3, 7)],
        &[(2, 6), (4, 2)],
        &[(2, 4), (4, 4)],
        &[(2, 4), (6, 4)],
    ];
    let mut buffer = Buffer::shaped(Policy::Most, BAND, 10, (5, 8));
    for (band, groups) in lower.into_iter().enumerate() {
        let first = buffer.lower_slot(band, 0);
        fill(&mut buffer, first, groups);
    }
    assert_eq!(buffer.empty_lower_band(), None);
    let rewritten = buffer.shingled_gc();
    assert_eq!(rewritten, BTreeSet::from([2, 4, 6]));
    for (_, slot) in rewritten
        .iter()
        .flat_map(|&b| buffer.of_band(b, true))
        .collect::<Vec<_>>()
    {
        buffer.vacate(slot);
    }
    assert_eq!(
        buffer
            .lower
            .iter()
            .map(|band| band.live)
            .collect::<Vec<_>>(),
        [8, 7, 0, 0, 0]
    );
}

#[test]
fn each_policy_evicts_its_own_band() {
    for (policy, victim) in [
        (Policy::Fifo, 5),
        (Policy::FifoInPlace, 5),
        (Policy::Most, 7),
    ] {
        let mut buffer = Buffer::shaped(policy, BAND, 4, (0, 0));
        fill(&mut buffer, BufferSlot(0), &[(5, 1), (7, 3)]);
        assert_eq!(buffer.victim(), Some(victim));
        let in_place = (policy != Policy::Fifo).then_some((BufferSlot(0), true));
        assert_eq!(buffer.slot_for(MemberBlock(5 * BAND)), in_place);
    }
}

#[test]
fn a_vacated_slot_is_not_reused_before_a_commit() {
    let mut buffer = Buffer::shaped(Policy::Most, BAND, 1, (0, 0));
    fill(&mut buffer, BufferSlot(0), &[(5, 1)]);
    buffer.vacate(BufferSlot(0));
    assert_eq!(buffer.slot_for(MemberBlock(1)), None);
    buffer.committed();
    assert_eq!(
        buffer.slot_for(MemberBlock(1)),
        Some((BufferSlot(0), false))
    );
}

#[test]
fn a_block_that_is_written_again_in_place_is_not_the_coldest() {
    let mut buffer = Buffer::shaped(Policy::Most, BAND, 3, (2, 8));
    fill(&mut buffer, BufferSlot(0), &[(5, 1), (7, 1), (6, 1)]);
    buffer.touch(BufferSlot(0));
    assert_eq!(homes(&buffer.coldest(2)), [6, 7]);
    assert_eq!(homes(&buffer.coldest(8)), [5, 6, 7]);
}
