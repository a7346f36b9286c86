//! Sequential writers, whose blocks wait in memory, and under FT-mapping move their parity.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use ftwrite_ext::wire::SCSI_OPCODE as FTWRITE;
use parking_lot::Mutex;
use shingle_driver::{Array, Disk, IoError};
use shingle_emulator::Emulator;
use shingle_tests::cases::{BLOCK, Case};
use shingle_tests::model::contents;
use shingle_tests::rig::Rig;
use shingle_tests::workload::Workload;
use zbc_sys::wire::scsi::opcode::{READ_16, WRITE_16};
use zbc_sys::{Data, Drive, Reply, Transport, TransportError};

use crate::damage::{find, spoil};
use crate::scrub;

const FT_CASES: [&str; 4] = ["ft_raid", "ft_pack", "ft_c_f", "ft_c_m"];

/// Tracks of 16 blocks and groups of 320, so that a group is longer than what counts as a stream.
fn wide(name: &str, bands: u64) -> Case {
    let mut case = Case::named(name);
    for drive in &mut case.drives {
        (drive.zone_size, drive.size) = (Some(80 * BLOCK), (bands + 8) * 80 * BLOCK);
        drive.conventional_zones = Some(4);
    }
    case
}

fn overwrite(workload: &mut Workload, array: &Array) {
    workload.stream(array, 0..workload.blocks()).unwrap();
    workload.flush(array).unwrap();
}

/// A drive that notes which of its bytes are read and written, but for metadata.
struct Watched(Emulator, Mutex<Vec<Range<u64>>>);

impl Watched {
    fn new(drive: Emulator) -> Arc<Self> {
        Arc::new(Self(drive, Mutex::default()))
    }

    fn disk(self: &Arc<Self>) -> Disk {
        Disk::new("watched", Drive::new(self.clone()).unwrap())
    }

    /// How often the head has had to move since the last call.
    fn seeks(&self) -> usize {
        let transfers = std::mem::take(&mut *self.1.lock());
        assert!(!transfers.is_empty());
        let apart = |pair: &&[Range<u64>]| pair[0].end != pair[1].start;
        transfers.windows(2).filter(apart).count()
    }
}

impl Transport for Watched {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let address = match (cdb[0], &data) {
            (_, Data::Out(bytes)) if bytes.starts_with(b"SHINGLE") => None,
            (READ_16 | WRITE_16, _) => Some(&cdb[2..10]),
            (FTWRITE, _) => Some(&cdb[1..7]),
            _ => None,
        };
        if let Some(address) = address {
            let lba = address.iter().fold(0, |n, &byte| n << 8 | u64::from(byte));
            let start = lba * u64::from(self.0.config().sector.logical());
            self.1.lock().push(start..start + data.len() as u64);
        }
        self.0.execute(cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }
}

#[test]
fn ft_drives_do_not_seek_for_every_band_of_a_stream_rebuild_or_scrub() {
    const BANDS: u64 = 100;
    for name in FT_CASES {
        let rig = Rig::create(wide(name, BANDS));
        let mut drives: Vec<_> = rig.emulators().into_iter().map(Watched::new).collect();
        let disks: Vec<_> = drives.iter().map(Watched::disk).collect();
        let array = Array::open(&disks, &<_>::default()).unwrap();
        let mut workload = Workload::new(&rig, &array, 1);
        // Row by row it is two seeks a band. A run's first group still goes through the buffer.
        let assert_few_seeks = |drives: &[Arc<Watched>], what: &str| {
            let seeks: Vec<_> = drives.iter().map(|drive| drive.seeks()).collect();
            let few = seeks.iter().all(|&seeks| seeks < BANDS as usize);
            assert!(few, "{name}, {what}: {seeks:?}");
        };
        drives.iter().for_each(|drive| drive.1.lock().clear());
        for pass in 0..4 {
            overwrite(&mut workload, &array);
            assert_few_seeks(&drives, &format!("pass {pass}"));
        }
        assert_eq!(scrub(&array).errors_found, 0);
        assert_few_seeks(&drives, "scrub");

        array.fail_member(1).unwrap();
        rig.replace(1);
        drives[1] = Watched::new(rig.emulator(1));
        array.begin_rebuild(drives[1].disk()).unwrap();
        drives.iter().for_each(|drive| drive.1.lock().clear());
        assert!(array.rebuild(|_| ControlFlow::Continue(())).unwrap());
        assert_few_seeks(&drives, "rebuild");
        workload.close(&array).unwrap();
        workload.check_all(&rig.open(&[0]).unwrap()).unwrap();
    }
}

#[test]
fn moved_parity_is_found_again_and_updated_where_it_lies() {
    for name in FT_CASES {
        let rig = Rig::create(Case::named(name));
        let mut workload = Workload::new(&rig, &rig.open(&[]).unwrap(), 3);
        for round in 0..10 {
            let array = rig.open(&[]).unwrap();
            overwrite(&mut workload, &array);
            workload.run(&array, 40).unwrap();
            // A flush leaves the moves in the journal's commits, and closing in its snapshot.
            match round % 2 {
                0 => workload.flush(&array).unwrap(),
                _ => workload.close(&array).unwrap(),
            }
            rig.power_cycle(round);
            for missing in 0..rig.count() {
                workload.check_all(&rig.open(&[missing]).unwrap()).unwrap();
            }
        }
        assert_eq!(scrub(&rig.open(&[]).unwrap()).errors_found, 0, "{name}");
    }
}

#[test]
fn a_cut_at_any_command_of_a_streamed_overwrite_leaves_old_or_new_blocks() {
    let full = Rig::create(Case::named("ft_raid"));
    let array = full.open(&[]).unwrap();
    let mut before = Workload::new(&full, &array, 1);
    (0..2).for_each(|_| overwrite(&mut before, &array));
    before.close(&array).unwrap();
    for commands in 0.. {
        let rig = full.fork();
        let mut workload = Workload::resume(before.model.lock().clone(), 2);
        let array = rig.open(&[]).unwrap();
        rig.cut_after(commands);
        let streamed = workload.stream(&array, 0..workload.blocks());
        if streamed.and_then(|()| workload.flush(&array)).is_ok() && !rig.is_off() {
            assert!(commands > 500, "{commands}");
            break;
        }
        assert!(rig.is_off());
        rig.power_cycle(commands);
        let mut model = workload.model.lock().clone();
        model.power_cut();
        let missing = [commands as usize % rig.count()];

        let mut doubtful = model.clone();
        doubtful.may_lose = true;
        doubtful.check_all(&rig.open(&missing).unwrap()).unwrap();
        // Once recovered with all its drives, the array can spare one again.
        model.check_all(&rig.open(&[]).unwrap()).unwrap();
        model.check_all(&rig.open(&missing).unwrap()).unwrap();
    }
}

#[test]
fn a_waiting_block_with_nowhere_to_go_fails_its_reads_and_never_reads_as_old() {
    for name in ["ft_raid", "raid5", "ls_raid5"] {
        // With one of these members gone, the last block that waits has only parity to live in.
        let outcomes = (0..Case::named(name).drives.len()).map(|slot| {
            let rig = Rig::create(Case::named(name));
            let array = rig.open(&[]).unwrap();
            let write = |blocks: Range<u64>, version| {
                let data = contents(blocks.clone(), version);
                array.write(blocks.start * BLOCK, &data).unwrap();
            };
            write(0..400, 1);
            array.flush().unwrap();
            let last = if name == "ls_raid5" { 304 } else { 300 };
            write(0..280, 2);
            write(280..last + 1, 2);

            // A block that shares its row goes bad, and under FT-mapping one in the row before,
            // which waits whole.
            let neighbour = last + if name == "ls_raid5" { 4 } else { 1 };
            let bad = [neighbour, 297].map(|block| contents(block..block + 1, 1));
            let places = find(&rig, |block| bad.iter().any(|bad| bad == block));
            for place in places.into_iter().filter(|&(drive, _)| drive != slot) {
                spoil(&rig, place, false);
            }
            array.fail_member(slot).unwrap();
            array.close().unwrap();

            let array = rig.open(&[slot]).unwrap();
            let (mut rows, mut block) = (contents(280..300, 0), contents(0..1, 0));
            array.read(280 * BLOCK, &mut rows).unwrap();
            assert!(rows == contents(280..300, 2), "{name}");
            match array.read(last * BLOCK, &mut block) {
                Ok(()) => assert!(block == contents(last..last + 1, 2), "{name}"),
                Err(IoError::Unrecoverable { .. }) => return 1,
                Err(error) => panic!("{name}: {error}"),
            }
            0
        });
        assert_eq!(outcomes.sum::<u32>(), 1, "{name}");
    }
}
