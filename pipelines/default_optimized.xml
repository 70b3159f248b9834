<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Prewhitening and 16 principal coils, then inverse FFT and root sum of squares.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>PCACoilGadget</classname></gadget>
    <gadget>
      <classname>CoilReductionGadget</classname>
      <property name="coils_out" value="16"/>
    </gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget>
      <classname>AcquisitionAccumulateTriggerGadget</classname>
      <property name="trigger_dimension" value="repetition"/>
      <property name="sorting_dimension" value="slice"/>
    </gadget>
    <gadget>
      <classname>BucketToBufferGadget</classname>
      <property name="split_slices" value="true"/>
    </gadget>
    <gadget><classname>SimpleReconGadget</classname></gadget>
    <gadget><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><classname>ExtractGadget</classname></gadget>
    <gadget><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
