//! Seeded arbitrary bytes from the device.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use zbc_sys::{Data, Drive, Lba, Protocol, Reply, Sense, ZoneFilter};

use crate::captures::Captures;
use crate::scripted;

#[test]
fn arbitrary_sense_causes_no_panic() {
    let mut rng = Rng::with_seed(1);
    let mut with_registers = 0;
    for _ in 0..200_000 {
        let mut raw = vec![rng.u8(0x70..=0x74)];
        raw.resize_with(rng.usize(..40), || {
            if rng.bool() { rng.u8(..) } else { rng.u8(..16) }
        });
        let sense = Sense::parse(raw.clone());
        assert_eq!(sense.raw(), raw);
        assert!(sense.code().key < 16);
        sense.information();
        with_registers += usize::from(sense.ata_registers().is_some());
    }
    assert!(with_registers > 0);
}

#[test]
fn arbitrary_replies_cause_no_panic_and_no_impossible_zone() {
    let captures = Arc::new(Captures::load("512"));
    let (mut identified, mut reported) = ([0; 2], 0);
    for seed in 0..4000 {
        let (captures, rng) = (captures.clone(), Mutex::new(Rng::with_seed(seed)));
        let device = scripted(move |cdb, mut data| {
            let rng = &mut *rng.lock().unwrap();
            let length = data.len();
            let mixed = |data: Data<'_>| Ok(captures.get("report-zones-mixed").answer(data));
            let mut reply = captures.identify(cdb, data.slice(0..length), mixed)?;
            if let Data::In(buffer) = data {
                if cdb[..2] == [0x12, 0] && seed % 2 == 1 {
                    // An ordinary disk, so that whatever model the ATA data claims is accepted.
                    buffer[0] = 0;
                }
                if cdb[0] == 0x85 {
                    // With many zeros, some capacities are possible and decoding goes on.
                    buffer[..512].fill_with(|| if rng.bool() { 0 } else { rng.u8(..) });
                    reply = Reply::good(length);
                }
                for _ in 0..rng.usize(..3) {
                    buffer[rng.usize(..length.min(256))] = rng.u8(..);
                }
            }
            if rng.u8(..30) == 0 {
                reply.transferred = rng.usize(..=2 * length);
            }
            Ok(reply)
        });
        let protocol = [Protocol::Scsi, Protocol::Ata][seed as usize % 2];
        let Ok(drive) = Drive::with_protocol(device, protocol) else {
            continue;
        };
        identified[seed as usize % 2] += 1;
        let info = drive.info();
        assert!(
            info.max_transfer >= info.physical_block_size as usize && info.capacity_bytes() > 0
        );
        assert!(!info.product.contains(char::is_control));
        let _ = (
            drive.count_zones(Lba(0), ZoneFilter::Full),
            drive.listed_page(0xB6),
            drive.identity(),
            drive.health_if_awake(),
            drive.recovery_limit(),
            drive.zones(Lba(0), usize::MAX),
        );
        for zone in drive.zones(Lba(0), 4).unwrap_or_default() {
            reported += 1;
            assert!(zone.end().0 <= info.capacity_blocks);
            assert!(
                zone.write_pointer
                    .is_none_or(|pointer| (zone.start..=zone.end()).contains(&pointer))
            );
        }
    }
    assert!(
        identified[0] > 1000 && identified[1] > 20 && reported > 1000,
        "{identified:?} {reported}"
    );
}
