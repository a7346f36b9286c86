//! `read`, `write` and `ftwrite`.

use crate::Folder;

#[test]
fn what_is_written_reads_back_across_any_boundary() {
    for options in ["", "--protocol ata --restricted-reads --max-transfer 120K"] {
        let folder = Folder::with_drive(&format!("--tracks-per-band 4 {options}"));
        let mut data = vec![0; 3 << 20];
        fastrand::Rng::with_seed(1).fill(&mut data);
        folder.put("conventional", &data[..2 << 20]);
        folder.put("free", &data[2 << 20..9 << 18]);
        folder.put("shingled", &data[9 << 18..]);
        folder.ok("write d --lba 4608 --input shingled");
        folder.ok("ftwrite d --lba 4096 --input free");
        let input = std::fs::File::open(folder.path("conventional")).unwrap();
        assert!(
            folder
                .command("write d --lba 0 --input -")
                .stdin(input)
                .output()
                .unwrap()
                .status
                .success()
        );
        assert!(folder.run("read d --lba 0 --blocks 6144", 0).stdout == data);
    }
}

#[test]
fn a_write_that_cannot_finish_does_not_start() {
    let folder = Folder::with_drive("--tracks-per-band 4 --max-transfer 4K");
    folder.put("empty", &[]);
    folder.put("odd", &[1; 100]);
    folder.put("ragged", &[1; 4608]);
    folder.put("1m", &vec![1; 1 << 20]);
    folder.ok("zone finish d --zone 3");
    for (line, code, words) in [
        (
            "write d --lba 0 --input missing",
            2,
            "cannot read the input",
        ),
        ("write d --lba 0 --input empty", 2, "whole 512-byte blocks"),
        ("write d --lba 0 --input odd", 2, "whole 512-byte blocks"),
        ("write d --lba 4608 --input ragged", 1, "physical block"),
        ("write d --lba 4616 --input 4k", 1, "write at 4608"),
        ("write d --lba 4608 --input 1m", 1, "boundary at block 6144"),
        ("write d --lba 4608 --input /dev/zero", 1, "boundary"),
        ("write d --lba 4088 --input 8k", 1, "boundary at block 4096"),
        ("write d --lba 4096 --input 4k", 1, "free track"),
        ("write d --lba 6656 --input 4k", 1, "is full"),
        (
            "write d --lba 18446744073709551615 --input 4k",
            1,
            "out of range",
        ),
        ("ftwrite d --lba 4600 --input 8k", 1, "blocks 4096 to 4607"),
        ("ftwrite d --lba 4097 --input 4k", 1, "physical block"),
        ("ftwrite d --lba 0 --input 4k", 1, "conventional"),
        ("read d --lba 32767 --blocks 2", 1, "out of range"),
    ] {
        folder.refused(line, code, words);
    }
    folder.ok("emu create stock --profile hm-smr");
    folder.refused(
        "ftwrite stock --lba 0 --input 4k",
        1,
        "does not advertise FTWrite",
    );
}

#[test]
fn a_write_that_the_drive_later_disowns_is_no_success() {
    let folder = Folder::with_drive("--profile hm-smr");
    folder.ok("emu fault d deferred-error");
    let output = folder.run("write d --lba 4096 --input 4k", 1);
    assert!(String::from_utf8_lossy(&output.stderr).contains("could not store a write"));
}
