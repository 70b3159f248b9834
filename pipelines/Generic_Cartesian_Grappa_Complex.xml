<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>GRAPPA in 2D or 3D, to complex images.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>AsymmetricEchoAdjustROGadget</classname></gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget><classname>AcquisitionAccumulateTriggerGadget</classname></gadget>
    <gadget>
      <classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="contrast"/>
      <property name="S_dimension" value="average"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget>
      <classname>GenericReconCartesianReferencePrepGadget</classname>
      <property name="average_all_ref_S" value="true"/>
    </gadget>
    <gadget>
      <name>CoilCompression</name>
      <classname>GenericReconEigenChannelGadget</classname>
      <property name="average_all_ref_S" value="true"/>
      <property name="upstream_coil_compression_thres" value="0.002"/>
    </gadget>
    <gadget>
      <name>Recon</name>
      <classname>GenericReconCartesianGrappaGadget</classname>
      <property name="downstream_coil_compression_thres" value="0.01"/>
    </gadget>
    <gadget><classname>GenericReconPartialFourierHandlingFilterGadget</classname></gadget>
    <gadget><name>KSpaceFilter</name><classname>GenericReconKSpaceFilteringGadget</classname></gadget>
    <gadget><classname>GenericReconFieldOfViewAdjustmentGadget</classname></gadget>
    <gadget>
      <name>Scaling</name>
      <classname>GenericReconImageArrayScalingGadget</classname>
      <property name="scalingFactor" value="10"/>
    </gadget>
    <gadget><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><classname>AugmentImageMetadataGadget</classname></gadget>
  </stream>
</configuration>
