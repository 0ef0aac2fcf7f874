//! The commands of one slot.

#![no_main]

use skerry_state::{SlotBatch, SlotWriter};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(batch) = SlotBatch::decode(bytes) {
        let mut writer = SlotWriter::default();
        for command in &batch.commands {
            writer.push(command);
        }
        assert_eq!(SlotBatch::decode(&writer.finish(batch.stamp)), Ok(batch));
    }
});
