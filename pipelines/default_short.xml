<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Inverse FFT and root sum of squares, scaled to 16-bit images.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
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
    <gadget><classname>AutoScaleGadget</classname></gadget>
    <gadget><classname>FloatToUShortGadget</classname></gadget>
    <gadget><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
