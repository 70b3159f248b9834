<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>GRAPPA on the phases of each slice as it ends, with POCS and a g-factor map.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>AsymmetricEchoAdjustROGadget</classname></gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget>
      <classname>AcquisitionAccumulateTriggerGadget</classname>
      <property name="trigger_dimension" value="slice"/>
    </gadget>
    <gadget>
      <classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="phase"/>
      <property name="S_dimension" value="set"/>
      <property name="split_slices" value="true"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget><classname>GenericReconCartesianReferencePrepGadget</classname></gadget>
    <gadget>
      <name>CoilCompression</name>
      <classname>GenericReconEigenChannelGadget</classname>
      <property name="average_all_ref_S" value="true"/>
    </gadget>
    <gadget>
      <name>Recon</name>
      <classname>GenericReconCartesianGrappaGadget</classname>
      <property name="send_out_gfactor" value="true"/>
    </gadget>
    <gadget><classname>GenericReconPartialFourierHandlingPOCSGadget</classname></gadget>
    <gadget><name>KSpaceFilter</name><classname>GenericReconKSpaceFilteringGadget</classname></gadget>
    <gadget><classname>GenericReconFieldOfViewAdjustmentGadget</classname></gadget>
    <gadget>
      <name>Scaling</name>
      <classname>GenericReconImageArrayScalingGadget</classname>
      <property name="scalingFactor" value="10"/>
    </gadget>
    <gadget><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><classname>ComplexToFloatGadget</classname></gadget>
    <gadget><classname>FloatToUShortGadget</classname></gadget>
    <gadget><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
