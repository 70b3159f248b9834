<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>For a real Gadgetron: its noise adjustment, then PRUNO in a stream-recon node that it starts.</description>
  <readers>
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <gadget><dll>gadgetron_mricore</dll><classname>NoiseAdjustGadget</classname></gadget>
    <external>
      <!-- For a node that is already listening (stream-recon node), use <connect port="9100"/> instead. -->
      <execute type="python" name="stream_recon.gadgetron.node" target="reconstruct"/>
      <configuration>
        <property name="pipeline" value="pruno"/>
      </configuration>
    </external>
  </stream>
</configuration>
